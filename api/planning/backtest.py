"""The planner beside two simple rules, on the last days of a product's sales."""

from dataclasses import dataclass, field

import numpy as np

from falp.envs.core.checks import Array
from falp.planning.forecast import LEAST_DAYS
from falp.planning.history import History, date_of
from falp.planning.replay import Outcome, Rule, replay
from falp.planning.rules import forecast_rule, weekday_rule
from falp.planning.terms import Terms

TRAINING_SHARE = 0.7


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
        date_of(history.first) + np.array(days),
        ahead[split:, 0],
        ours.orders[:, 0],
        better,
        theirs["weekday"],
        theirs["forecast"],
    )
