"""Run ordering rules on sales that really happened."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.inventory.day import SHORTAGE, WASTE, play_day
from falp.planning.history import History
from falp.planning.terms import Terms

# From a row of stock for each trial, and the day's position in the history, to their orders.
Rule = Callable[[Array, int], Array]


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
