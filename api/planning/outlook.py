"""What the planner expects of the coming days, and what it had to assume to get there."""

import calendar
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from falp.envs.core.checks import Array
from falp.planning.forecast import MEMORY, Forecaster
from falp.planning.history import History, weekday_of
from falp.planning.zeros import CLOSED_WEEKS, DISCONTINUED, Zeros, zeros_in

_USUAL_DAYS = 182  # over which the usual level is the median
_BURST, _BURST_DAYS = 3.0, 14  # times the usual level, and the days after which it is a new level
_FALLEN, _FALL_DAYS = 0.5, 56


class Outlook(NamedTuple):
    level: float
    means: Array  # of demand, on each day from today
    notes: list[str]
    discontinued: bool


def outlook(
    forecaster: Forecaster,
    history: History,
    count: int,
    closed: Sequence[int],
    expected: Mapping[int, float],
    keeps: bool,
) -> Outlook:
    """For `count` days. Goods that `keep` are left over for long if a burst ends."""
    history, notes = history.last(MEMORY), []
    zeros, levels = zeros_in(history), forecaster.levels(forecaster.demands(history))
    level, discontinued = float(levels[-1]), zeros.latest >= DISCONTINUED
    if discontinued:
        level = 0.0
        notes.append(
            f"no sales for {zeros.latest} days, so it is taken to be discontinued; if it was out "
            "of stock, pass --sold-out"
        )
    elif zeros.latest:
        notes.append(
            f"no sales for {zeros.latest} days, taken for a stock-out or a holiday; if it is "
            "discontinued, pass --expect with 0, or leave it out with --only"
        )
    elif (usual := _usual_level_in_burst(levels)) is not None:
        taken = "taken for a burst that will end soon" if keeps else "taken to go on for now"
        notes.append(f"sales are {level / usual:.0f} times the usual, {taken}; see --expect")
        level = math.sqrt(level * usual) if keeps else level
    elif level < _FALLEN * (before := np.median(levels[-2 * _FALL_DAYS :][:_FALL_DAYS])):
        notes.append(
            f"sales have fallen by {1 - level / before:.0%}, taken for lower demand; if it has "
            "been selling out, pass --sold-out"
        )
    notes += _weekday_notes(history, zeros)
    days = history.next_day + np.arange(count)
    own = level * forecaster.factors[weekday_of(days)]
    means = np.array(
        [expected.get(day, mean) for day, mean in zip(days.tolist(), own, strict=True)]
    )
    return Outlook(level, means * ~np.isin(days, closed), notes, discontinued)


def _usual_level_in_burst(levels: Array) -> float | None:
    """The usual level, if today's is far above it and has been so only briefly."""
    usual = float(np.median(levels[-_USUAL_DAYS:]))
    high = levels > _BURST * usual
    return usual if usual > 0 and high[-1] and not high[-_BURST_DAYS:].all() else None


def _weekday_notes(history: History, zeros: Zeros) -> Iterator[str]:
    for weekday, weeks in enumerate(zeros.closed_weeks):
        name, days = f"{calendar.day_name[weekday]}s", history.weekdays == weekday
        sold = history.sales[days] > 0
        if weeks and sold.any():
            taken = "closed" if zeros.closed[weekday] else "open still"
            flag = "--expect" if zeros.closed[weekday] else "--closed"
            yield f"no sales on the last {weeks} {name}, taken to be {taken}; if not, pass {flag}"
            continue
        begun = len(sold) > 2 * CLOSED_WEEKS and sold[-1] and not sold[-2 * CLOSED_WEEKS : -2].any()
        if begun and (zeros.unexplained[days][-3] or np.isnan(history.sales[days][-3])):
            yield f"{name} have begun to sell, and are taken to be open; if not, pass --closed"
