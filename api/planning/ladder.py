"""Which policy serves today: one from a ladder of levels, or one for unusual days ahead."""

import math
from dataclasses import dataclass, field

import numpy as np

from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array
from falp.planning.forecast import Forecaster
from falp.planning.history import weekday_of
from falp.planning.ordering import Ordering, is_quick
from falp.planning.outlook import Outlook
from falp.planning.terms import Terms

_STEP = 1.4  # between the levels that get a policy of their own
_FARTHEST = 8  # steps from the fitted level
_SLOW_SELLER = 5  # units a day, below which their being whole matters
_FEW_UNITS = 15  # a day, below which a policy counts single units
_ALIKE = 0.1  # days whose forecasts are within this share of the usual week's get its policy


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
        key = rung, *np.round(means / level, 2)
        if key not in self._for_unusual_days:
            self._for_unusual_days[key] = self._fit(fitted, rung, means / level)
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

    def _fit(self, fitted: Fitted, level: float, factors: Array) -> Ordering:
        demands = [fitted.forecaster.demand(level * factor) for factor in factors]
        return Ordering.fitted(self.terms, demands, level, fitted.forecaster.whole, self.seed)
