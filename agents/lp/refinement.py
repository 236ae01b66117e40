"""Solve an LP to an accuracy that is measured in the problem's own units.

Solvers' tolerances are relative to the largest numbers that they see, so one huge penalty can
drown every ordinary reward. The answer is therefore checked against the rewards of the rows that
decide it. If it falls short, the LP is centred on it, magnified and solved again (Gleixner, Steffy
and Wolter's iterative refinement).
"""

from typing import NamedTuple

import numpy as np

from falp.agents.common.numerics import rms
from falp.agents.lp.solvers import optimality_errors, solve_lp
from falp.envs.core.checks import Array

_BOX = 100.0
_RANGE = 1e4  # of the limits that a solver is shown, in units
_PASSES = 10
_ROUNDING = 1e-14


class Refined(NamedTuple):
    x: Array
    duals: Array
    solver: str
    error: float  # as a reward
    wanted: float  # the error that the deciding rewards call for
    at_box: bool


class Scale(NamedTuple):
    """The size of a typical limit, and a limit on orthonormalised weights in that unit.

    The box binds only if the LP is otherwise unbounded.
    """

    unit: float
    box: float

    @classmethod
    def of(cls, limits: Array) -> "Scale":
        sizes = np.abs(limits[limits != 0])
        if not len(sizes):
            return cls(1.0, _BOX)
        # A hugely negative limit is a penalty. Its row seldom binds, so it must not set the scale.
        limits = np.maximum(limits, -_RANGE * np.quantile(sizes, 0.1))
        largest = float(np.abs(limits).max())
        unit = largest * rms(limits / largest)
        return cls(unit, _BOX * largest / unit)


def solve_refined(
    objective: Array,
    rows: Array,
    limits: Array,
    scale: Scale,
    solver: str | None = None,
    rewards: Array | None = None,
    exact: bool = False,
) -> Refined:
    """`solve_lp` in the problem's units. `rewards` are the limits before any shift of origin.

    An `exact` LP must resolve its smallest deciding reward, and any other their weighted mean.
    """
    sizes = np.abs(limits if rewards is None else rewards)
    (unit, box), x, at_box = scale, np.zeros(len(objective)), False
    for attempt in range(_PASSES):
        shown = np.clip((limits - rows @ x) / unit, -_RANGE, _RANGE)
        solution = solve_lp(objective, rows, shown, box, solver)
        x = x + unit * solution.x
        at_box |= attempt == 0 and bool(np.abs(solution.x).max() > 0.99 * box)
        # An interior-point solver gives slack rows tiny duals in place of zero. Times a huge true
        # slack, those would look like a large error, so rows that were clipped get exact duals.
        loose = np.abs(rows @ solution.x - shown) > _RANGE / 2
        duals = np.where(loose & (shown == -_RANGE), 0.0, solution.duals)
        slacks = rows @ x - limits
        violation, gap = optimality_errors(slacks, duals, np.inf)
        error = max(violation, gap / (duals.sum() or 1.0))
        wanted = _wanted(sizes, duals, exact) or 1e-6 * unit
        if error <= max(wanted, _ROUNDING * np.abs(x).max()):
            break
        unit, box = 100 * error, _RANGE
    return Refined(x, duals, solution.solver, error, wanted, at_box)


def _wanted(sizes: Array, duals: Array, exact: bool) -> float:
    if not exact:
        return 1e-4 * float(duals @ sizes) / (duals.sum() or 1.0)
    deciding = sizes[(duals > 1e-6 * duals.max()) & (sizes > 0)]
    return 1e-7 * float(deciding.min()) if len(deciding) else 0.0
