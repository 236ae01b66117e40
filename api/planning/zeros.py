"""Days with no sales that chance cannot explain: closures, holidays and stock-outs.

They say nothing about demand, so the forecast passes over them.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from falp.envs.core.checks import Array
from falp.planning.history import History

DISCONTINUED = 14  # days of such zeros, after which a product is taken to be no longer sold
CLOSED_WEEKS = 3  # after which a weekday is taken to be closed

_UNLIKELY = 1e-3  # the probability of a run of zeros, below which it is no chance
_LEAST_RUN = 2


class Zeros(NamedTuple):
    unexplained: Array  # a flag for each day
    latest: int  # how many such days the history ends with
    closed_weeks: Array  # for each weekday, how many of its latest days had no sales
    closed: Array  # for each weekday, whether it is taken to be closed now


def zeros_in(history: History) -> Zeros:
    """Remembered by content, since each order asks several times about the same days."""
    return _zeros_in(history.first, history.sales.tobytes(), history.sold_out.tobytes())


@lru_cache(maxsize=4)
def _zeros_in(first: int, amounts: bytes, flags: bytes) -> Zeros:
    history = History(first, np.frombuffer(amounts), np.frombuffer(flags, dtype=bool))
    sales, weekdays = history.sales, history.weekdays
    told = ~np.isnan(sales) & ~(history.sold_out & (sales == 0))
    none, unexplained = told & (sales == 0), np.zeros(len(sales), dtype=bool)
    # Weeks in which nothing sold on any day are no sign that one weekday has closed.
    near = np.convolve(np.nan_to_num(sales), np.ones(5))[2:-2]
    usual = none[told & (near > 0)].mean() if (told & (near > 0)).any() else 1.0
    closed_weeks, closed = np.zeros(7, dtype=int), np.zeros(7, dtype=bool)
    for weekday in range(7):
        days = np.flatnonzero((weekdays == weekday) & (near > 0) & (told | np.isnan(sales)))
        idle = none[days] | ~told[days]
        runs, closed_weeks[weekday] = _unlikely_runs(idle, usual if idle.all() else None)
        unexplained[days] = runs & none[days]
        closed[weekday] = closed_weeks[weekday] >= CLOSED_WEEKS
    days = np.flatnonzero(told & ~unexplained)
    runs, latest = _unlikely_runs(none[days], None)
    unexplained[days] = runs
    if latest:
        latest = history.next_day - history.days[days[-latest]]
    return Zeros(unexplained, int(latest), closed_weeks, closed)


def _unlikely_runs(zeros: Array, chance: float | None) -> tuple[Array, int]:
    """Which zeros lie in a run that is too long for chance, and the length of a last such run.

    Unless it is given, the chance of a zero is judged from the days outside that run, with any
    other long runs counted as if they were short.
    """
    starts, ends = np.flatnonzero(np.diff(zeros, prepend=False, append=False)).reshape(-1, 2).T
    lengths, flags = ends - starts, np.zeros(len(zeros), dtype=bool)
    usual = np.minimum(lengths, 3 * np.median(lengths) + 1) if len(lengths) > 2 else lengths > 0
    others = usual.sum() - usual + 0.5
    chances = others / (others + (~zeros).sum() + 0.5) if chance is None else chance
    unlikely = (lengths >= _LEAST_RUN) & (chances**lengths < _UNLIKELY)
    for start, end in zip(starts[unlikely], ends[unlikely], strict=True):
        flags[start:end] = True
    return flags, int(lengths[-1]) if len(flags) and flags[-1] else 0
