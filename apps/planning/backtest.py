"""The planner beside two simple rules, each run on a product's real sales."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from falp.agents.baselines.base_stock import tuned_levels
from falp.apps.planning.forecast import LEAST_DAYS
from falp.apps.planning.history import History
from falp.apps.planning.terms import Terms
from falp.envs.core import Array
from falp.envs.inventory.day import SHORTAGE, WASTE, play_day

# From a row of stock for each trial, and the day's position in the history, to their orders.
Rule = Callable[[Array, int], Array]
_TUNING_DAYS = 730
_LEVELS = 101  # tried for each weekday
_ZOOMS = 3
_LONGEST_COVER = 14  # days after its delivery that an order may be for
TRAINING_SHARE = 0.7


class Outcome(NamedTuple):
    """Means of a day over a replay."""

    cost: float
    waste: float
    fill_rate: float  # the share of demand that was met on its day


class Replay(NamedTuple):
    """Arrays of (days, trials)."""

    orders: Array
    costs: Array
    waste: Array
    short: Array
    demand: float  # in all

    @property
    def outcome(self) -> Outcome:
        met = 1 - self.short.sum() / self.demand if self.demand else 1.0
        return Outcome(float(self.costs.mean()), float(self.waste.mean()), float(met))


def next_morning(terms: Terms, stock: Array, orders: Array, demand: Array) -> tuple[Array, Array]:
    shelf = terms.lifetime, terms.max_backlog, terms.lead_time == 0, True
    return play_day(stock, orders, demand, terms.lifo_share * demand, *shelf)


def replay(terms: Terms, rule: Rule, history: History, days: range, trials: int = 1) -> Replay:
    sales, rows = np.nan_to_num(history.sales), []
    # Every rule starts with the same modest stock, from what was known by then.
    stock = np.full((trials, terms.stock_entries), sales[: max(days.start, 14)].mean() / 2)
    stock *= terms.lifetime != 1 or terms.lead_time > 0
    prices = [terms.holding_cost, terms.disposal_cost, terms.backlog_cost, terms.lost_sale_cost]
    for day in days:
        orders, demand = rule(stock, day), np.full(trials, sales[day])
        stock, units = next_morning(terms, stock, orders, demand)
        costs = units @ prices + terms.order_cost * orders + terms.fixed_order_cost * (orders > 0)
        rows.append((orders, costs, units[:, WASTE], np.minimum(units[:, SHORTAGE], demand)))
    orders, costs, waste, short = np.array(rows).transpose(1, 0, 2)
    return Replay(orders, costs, waste, short, float(sales[days].sum()))


def weekday_rule(terms: Terms, history: History, days: range, whole: bool) -> Rule:
    """An order-up-to level for each weekday, each tuned in turn on these days."""
    weekdays, mean = history.weekdays, np.nan_to_num(history.sales[days]).mean()

    def rule(levels: Array) -> Rule:
        def order(stock: Array, day: int) -> Array:
            # Goods that last one day are gone before this order comes, so they do not count.
            held = stock.sum(axis=1) * (terms.lifetime != 1)
            return terms.orderable(levels[..., weekdays[day]] - held, whole)

        return order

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


@dataclass(frozen=True, eq=False)
class Backtest:
    """All ran on the same last days, and were fitted to those before.

    Attributes:
        planner: The planner's mean cost and waste of a day, and its fill rate.
        rule: Those of the rule that did better on the days before.
        dates: The days that were replayed.
        forecasts: The planner's mean demand on each.
        orders: The planner's order on each.
        rule_name: "weekday" or "forecast".
        weekday_rule: An order-up-to level for each weekday, which uses no forecast.
        forecast_rule: Shares of the planner's own forecast, less the stock that should be left.
    """

    planner: Outcome
    rule: Outcome
    dates: Array = field(repr=False)
    forecasts: Array = field(repr=False)
    orders: Array = field(repr=False)
    rule_name: str
    weekday_rule: Outcome = field(repr=False)
    forecast_rule: Outcome = field(repr=False)


def run_backtest(
    terms: Terms, history: History, split: int, whole: bool, planned: Rule, ahead: Array
) -> Backtest:
    """Row `day` of `ahead` has that morning's forecasts, from that day on."""
    training, days = range(min(LEAST_DAYS, split // 2), split), range(split, len(history.sales))
    rules = {
        "forecast": forecast_rule(terms, history, training, whole, ahead),
        "weekday": weekday_rule(terms, history, training, whole),
    }
    better = min(rules, key=lambda name: replay(terms, rules[name], history, training).outcome.cost)
    ours = replay(terms, planned, history, days)
    theirs = {name: replay(terms, rule, history, days).outcome for name, rule in rules.items()}
    return Backtest(
        ours.outcome,
        theirs[better],
        history.days[split:].astype("datetime64[D]"),
        ahead[split:, 0],
        ours.orders[:, 0],
        better,
        theirs["weekday"],
        theirs["forecast"],
    )
