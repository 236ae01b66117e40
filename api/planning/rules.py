"""The two simple rules that a backtest measures the planner against, each tuned on past days."""

import itertools

import numpy as np

from falp.agents.baselines.tuning import tuned_levels
from falp.envs.core.checks import Array
from falp.planning.history import History
from falp.planning.replay import Rule, next_morning, replay
from falp.planning.terms import Terms

_TUNING_DAYS = 730
_LEVELS = 101  # tried for each weekday
_ZOOMS = 3
_LONGEST_COVER = 14  # days after its delivery that an order may be for


def weekday_rule(terms: Terms, history: History, days: range, whole: bool) -> Rule:
    """An order-up-to level for each weekday, each tuned in turn on these days."""
    weekdays, mean = history.weekdays, np.nan_to_num(history.sales[days]).mean()

    def rule(levels: Array) -> Rule:
        return lambda stock, day: terms.orderable(levels[..., weekdays[day]] - stock.sum(1), whole)

    def returns(trials: Array) -> Array:
        return -replay(terms, rule(trials), history, days[-_TUNING_DAYS:], len(trials)).costs.sum(0)

    span = 0.0, 2 * (terms.lead_time + 1.5) * mean + (terms.pack_size or 0)
    return rule(tuned_levels(returns, np.zeros(7), span, span[1] / 40, False, _LEVELS))


def forecast_rule(terms: Terms, history: History, days: range, whole: bool, ahead: Array) -> Rule:
    """Order shares of the forecasts from the delivery on, less the stock that should be left.

    Row `day` of `ahead` has that morning's forecasts, from that day on. The parameters are the
    share of the delivery day, the number of later days, the share of demand that is taken to come
    before the delivery and, with a fixed cost, the least order worth placing, in days' demand.
    """
    lead, mean = terms.lead_time, np.nan_to_num(history.sales[days]).mean()
    later = min((terms.lifetime or _LONGEST_COVER) - 1, _LONGEST_COVER)
    totals = np.cumsum(ahead[:, lead + 1 : lead + 1 + later], axis=1)
    totals = np.column_stack([np.zeros(len(ahead)), totals])

    def rule(parameters: Array) -> Rule:
        first, cover, before, least = parameters.T

        def order(stock: Array, day: int) -> Array:
            for wait in range(lead):
                stock = next_morning(terms, stock, 0 * first, before * ahead[day, wait])[0]
            wanted = first * ahead[day, lead] + np.interp(cover, range(later + 1), totals[day])
            wanted = (wanted - stock.sum(axis=1)) * (ahead[day, lead] > 0)
            return terms.orderable(wanted * (wanted >= least * mean), whole)

        return order

    most = later if terms.fixed_order_cost else min(later, 1 + lead)
    limits = np.array(
        [[0.3, 0, 0.5, 0], [2.7, most, 1.5, (later + 1) * bool(terms.fixed_order_cost)]]
    )
    low, high = limits
    for _ in range(_ZOOMS):  # a grid, and then finer ones around its best point
        axes = [np.unique(axis) for axis in np.linspace(low, high, 7).T]
        trials = np.array(list(itertools.product(*axes)))
        costs = replay(terms, rule(trials), history, days[-_TUNING_DAYS:], len(trials)).costs
        best, reach = trials[costs.sum(axis=0).argmin()], (high - low) / 4
        low, high = np.maximum(best - reach, 0), best + reach
    return rule(best[None])
