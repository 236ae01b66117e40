"""What the planner expects of the coming days, and which policy serves for them."""

import calendar
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from falp.agents.storage.archive import saved
from falp.apps.planning.forecast import MEMORY, Forecaster
from falp.apps.planning.history import (
    CLOSED_WEEKS,
    DISCONTINUED,
    History,
    Zeros,
    weekday_of,
    zeros_in,
)
from falp.apps.planning.ordering import Ordering, is_quick
from falp.apps.planning.terms import Terms
from falp.envs.core import Array

_USUAL_DAYS = 182  # over which the usual level is the median
_BURST, _BURST_DAYS = 3.0, 14  # times the usual level, and the days after which it is a new level
_FALLEN, _FALL_DAYS = 0.5, 56
_STEP = 1.4  # between the levels that get a policy of their own
_FARTHEST = 8  # steps from the fitted level
_SLOW_SELLER = 5  # units a day, below which their being whole matters
_FEW_UNITS = 15  # a day, below which a policy counts single units
_ALIKE = 0.1  # days whose forecasts are within this share of the usual week's get its policy


class Outlook(NamedTuple):
    level: float
    means: Array  # of demand, on each day from today
    notes: list[str]
    discontinued: bool
    sold_out: Array  # the past days that were taken as sold out, as day numbers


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
    zeros = zeros_in(history)
    demands = forecaster.demands(history)
    levels = forecaster.levels(demands)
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
    sold_out = history.days[demands.sold_out]
    days = history.next_day + np.arange(count)
    own = level * forecaster.factors[weekday_of(days)]
    means = np.array(
        [expected.get(day, mean) for day, mean in zip(days.tolist(), own, strict=True)]
    )
    return Outlook(level, means * ~np.isin(days, closed), notes, discontinued, sold_out)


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


@saved("planner-fit")
@dataclass(frozen=True, eq=False)
class Fitted:
    forecaster: Forecaster
    history: tuple[int, Array]  # its last weeks, for a `recent` that is short
    level: float
    orderings: list[Ordering]  # for the usual week; it grows when the level leaves their range


@dataclass(eq=False)
class Ladder:
    """Each policy is fitted when it is first needed, and kept."""

    terms: Terms
    seed: int | None
    _for_unusual_days: dict[tuple[float, ...], Ordering] = field(default_factory=dict)

    def for_today(self, fitted: Fitted, view: Outlook, today: int) -> tuple[Ordering, int, float]:
        """A policy, today's place in its cycle, and the level to scale it to."""
        reach = self.terms.lead_time + min(self.terms.lifetime or 7, 7)
        factors = fitted.forecaster.factors[weekday_of(today + np.arange(len(view.means)))]
        level = view.means[self.terms.lead_time] / (factors[self.terms.lead_time] or np.inf)
        if np.allclose(view.means[:reach], level * factors[:reach], rtol=_ALIKE):
            return self.usual(fitted, level), weekday_of(today), level
        # A closure or a promotion lies ahead, so a policy is fitted to these very days.
        means = view.means[: 7 * math.ceil((reach + 4) / 7)]
        level = float(means[:reach].mean())
        rung = _STEP ** round(math.log(level, _STEP))
        spreads = np.roll(fitted.forecaster.weekday_spreads, -weekday_of(today))
        key = rung, *np.round(means / level, 2), *spreads
        if key not in self._for_unusual_days:
            self._for_unusual_days[key] = self._fit(fitted, rung, means / level, weekday_of(today))
        return self._for_unusual_days[key], 0, level

    def usual(self, fitted: Fitted, level: float) -> Ordering:
        """The policy for the nearest level. Where scale matters, a distant level gets its own."""
        steps = math.log(level / (fitted.level or 1.0), _STEP)
        slow = fitted.forecaster.whole and level < _SLOW_SELLER
        scale_matters = (
            slow or self.terms.fixed_order_cost or self.terms.pack_size or self.terms.max_order
        )
        # Single units scale badly, but their small problems are quick enough for finer levels.
        stride = 0.5 if fitted.forecaster.whole and level < _FEW_UNITS else 1
        stride = stride if is_quick(self.terms) else 4
        rung = stride * round(steps / stride)
        farthest = _FARTHEST if scale_matters or is_quick(self.terms) else 0
        wanted = (fitted.level or 1.0) * _STEP ** float(np.clip(rung, -farthest, farthest))
        for ordering in fitted.orderings:
            if math.isclose(ordering.level, wanted):
                return ordering
        fitted.orderings.append(self._fit(fitted, wanted, fitted.forecaster.factors))
        return fitted.orderings[-1]

    def _fit(self, fitted: Fitted, level: float, factors: Array, weekday: int = 0) -> Ordering:
        """For a cycle of days with these factors, which starts on that weekday."""
        days = enumerate(factors, start=weekday)
        demands = [fitted.forecaster.demand(level * factor, day % 7) for day, factor in days]
        return Ordering.fitted(self.terms, demands, level, fitted.forecaster.whole, self.seed)
