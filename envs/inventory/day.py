"""The inventory's dynamics: one day on the shelf, for any shelf life, lead time and issuing."""

import numpy as np

from falp.envs.core import Array
from falp.utils.compiler import compiled

KEPT, WASTE, SHORTAGE, LOST = range(4)


def play_day(
    stock: Array,
    orders: Array,
    demand: Array,
    from_newest: Array,
    lifetime: int | None,
    max_backlog: float,
    same_day: bool,
    netted: bool,
) -> tuple[Array, Array]:
    """The next stock and open orders, and the units kept, wasted, short and lost.

    `from_newest` of the demand takes the newest stock first, and the rest the oldest. Unless
    `netted`, the next state has the paper's layout: younger stock stays on the books as it was,
    and what was sold of it makes the first entry negative.
    """
    following, units = np.zeros(stock.shape), np.empty((len(stock), 4))
    stock, orders, demand, newest = (
        np.ascontiguousarray(each, dtype=float) for each in (stock, orders, demand, from_newest)
    )
    terms = lifetime or 1, lifetime is not None, float(max_backlog), same_day, netted
    _play(stock, orders, demand, newest, *terms, following, units)
    return following, units


@compiled
def _play(
    stock: Array,
    orders: Array,
    demand: Array,
    from_newest: Array,
    ages: int,
    expires: bool,
    max_backlog: float,
    same_day: bool,
    netted: bool,
    following: Array,
    units: Array,
) -> None:
    size = stock.shape[1]
    line = np.zeros(size + 1)  # the shelf, oldest first, and then the open orders
    for row in range(len(stock)):
        for place in range(size):
            line[place] = stock[row, place]
        line[size] = orders[row]
        if same_day and ages == 1:  # one place holds the stock and today's delivery
            line[0], line[1] = line[0] + line[1], 0.0
        # What is owed from earlier days is served first, from the oldest stock.
        wanted = demand[row] - from_newest[row] - min(line[0], 0.0)
        line[0] = max(line[0], 0.0)
        for age in range(ages):
            sold = min(line[age], wanted)
            line[age], wanted = line[age] - sold, wanted - sold
        wanted += from_newest[row]
        for age in range(ages - 1, -1, -1):
            sold = min(line[age], wanted)
            line[age], wanted = line[age] - sold, wanted - sold
        waste, owed = line[0] if expires else 0.0, min(wanted, max_backlog)
        units[row, KEPT] = line[:ages].sum() - waste
        units[row, WASTE], units[row, SHORTAGE], units[row, LOST] = waste, wanted, wanted - owed
        for place in range(size):
            following[row, place] = line[place + 1]
        following[row, 0] += line[0] - waste - owed
        if not netted:
            for place in range(1, ages - 1):
                booked = stock[row, place + 1]
                following[row, 0] -= booked - following[row, place]
                following[row, place] = booked
