"""A CVXPY solver for LPs with few dense equations and many bounded variables.

    minimise c.x  subject to  A x = b,  0 <= x <= u   (entries of u may be infinite)

This is the dual of an approximate LP: one variable for each sampled constraint, capped by the
price of violating it. Mehrotra's predictor-corrector method then needs only the small matrix
A D A', whereas general solvers factorise a system as large as the sample.
"""

from typing import Any, NamedTuple

import cvxpy.settings as keys
import numpy as np
from cvxpy.constraints import Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from scipy.linalg.blas import dtrsv

from falp.envs.core.checks import Array

_MAX_ITERATIONS = 100
_ACCEPTABLE = 1e-6


class _Point(NamedTuple):
    x: Array
    room: Array  # u - x, where u is finite
    y: Array  # duals of the equations
    z: Array  # duals of x >= 0
    v: Array  # duals of x <= u


def _step_length(*pairs: tuple[Array, Array]) -> float:
    worst = max(float((-change / value).max(initial=0.0)) for value, change in pairs)
    return min(1.0, 0.9995 / max(worst, 1e-12))


class _Newton:
    """The linearised optimality conditions at one point."""

    def __init__(self, c: Array, a: Array, b: Array, upper: Array, point: _Point) -> None:
        self.a, self.point, self.capped = a, point, np.isfinite(upper)
        x, room, y, z, v = point
        self.primal = b - a @ x
        self.dual = c - y @ a - z
        self.dual[self.capped] += v
        self.gap = x @ z + room @ v
        self.error = max(
            np.abs(self.primal).max() / (1 + np.abs(b).max()),
            (np.abs(self.dual) / (1 + np.abs(c))).max(),
            self.gap / (1 + abs(c @ x)),
        )

    def factorise(self, scratch: Array) -> None:
        x, room, _, z, v = self.point
        inverse = z / x
        inverse[self.capped] += v / room
        self.scaling = 1 / inverse
        np.multiply(self.a, np.sqrt(self.scaling), out=scratch)
        normal = scratch @ scratch.T
        normal[np.diag_indices_from(normal)] *= 1 + 1e-13
        self.factor = np.linalg.cholesky(normal)

    def direction(self, xz: Array, room_v: Array) -> tuple[_Point, float, float]:
        """The step that changes the complementary products by these amounts, and its lengths."""
        x, room, _, z, v = self.point
        rest = self.dual - xz / x
        rest[self.capped] += room_v / room
        upper = self.factor.T
        dy = dtrsv(upper, dtrsv(upper, self.primal + self.a @ (self.scaling * rest), trans=1))
        dx = self.scaling * (dy @ self.a - rest)
        droom = -dx[self.capped]
        dz, dv = (xz - z * dx) / x, (room_v - v * droom) / room
        lengths = _step_length((x, dx), (room, droom)), _step_length((z, dz), (v, dv))
        return _Point(dx, droom, dy, dz, dv), *lengths


def _moved(point: _Point, step: _Point, primal: float, dual: float) -> _Point:
    lengths = (primal, primal, dual, dual, dual)
    return _Point(*(p + t * s for p, s, t in zip(point, step, lengths, strict=True)))


def solve_standard_form(
    c: Array, a: Array, b: Array, upper: Array, tolerance: float
) -> tuple[Array, Array, float]:
    """The variables, the equations' duals, and the relative error reached."""
    capped = np.isfinite(upper)
    x = np.where(capped, upper / 2, 1.0)
    z = np.maximum(c, 0) + 1.0
    x[~capped] = 1 / z[~capped]
    point = _Point(x, upper[capped] / 2, np.zeros(len(b)), z, (z - c)[capped])
    scratch, best = np.empty_like(a), (point.x, point.y, np.inf)
    for _ in range(_MAX_ITERATIONS):
        newton = _Newton(c, a, b, upper, point)
        if newton.error < best[2]:
            best = point.x, point.y, newton.error
        # Near the optimum, rounding can undo the progress; the best point so far then stands.
        relapsed = best[2] < _ACCEPTABLE and not newton.error < 1e3 * max(best[2], 1e-9)
        if newton.error <= tolerance or relapsed:
            break
        try:
            newton.factorise(scratch)
        except np.linalg.LinAlgError:
            break
        xz, room_v = point.x * point.z, point.room * point.v
        guess, *lengths = newton.direction(-xz, -room_v)
        trial = _moved(point, guess, *lengths)
        shrinkage = (trial.x @ trial.z + trial.room @ trial.v) / newton.gap
        target = shrinkage**3 * newton.gap / (len(xz) + len(room_v))
        step, *lengths = newton.direction(
            target - xz - guess.x * guess.z, target - room_v - guess.room * guess.v
        )
        point = _moved(point, step, *lengths)
    return best


class NormalEquations(ConicSolver):
    """Takes equality constraints on one variable whose lower bounds are zero."""

    SUPPORTED_CONSTRAINTS = [Zero]
    BOUNDED_VARIABLES = True

    def name(self) -> str:
        return "NORMAL_EQUATIONS"

    def import_solver(self) -> None:
        """It needs nothing beyond NumPy and SciPy."""

    def cite(self, data: Any) -> str:
        return "Mehrotra (1992), On the implementation of a primal-dual interior point method"

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        c, upper = data[keys.C], data[keys.UPPER_BOUNDS]
        upper = np.full(len(c), np.inf) if upper is None else upper
        tolerance = solver_opts.get("tolerance", 1e-9)
        x, y, error = solve_standard_form(c, data[keys.A].toarray(), data[keys.B], upper, tolerance)
        return (x, y, c @ x) if error <= max(tolerance, _ACCEPTABLE) else None

    def invert(self, solution: Any, inverse_data: Any) -> Solution:
        if solution is None:
            return failure_solution(keys.SOLVER_ERROR)
        x, y, objective = solution
        (equations,) = inverse_data[self.EQ_CONSTR]
        return Solution(
            keys.OPTIMAL,
            objective + inverse_data[keys.OFFSET],
            {inverse_data[self.VAR_ID]: x},
            {equations.id: -y},
            {},
        )
