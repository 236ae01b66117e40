"""A CVXPY solver for LPs with few dense equations and many variables.

    minimise c.x  subject to  A x = b,  x >= 0

This is the dual of an approximate LP, with a variable for each sampled constraint. Mehrotra's
predictor-corrector method then needs only the small matrix A D A', whereas general solvers
factorise a system as large as the sample.
"""

from functools import partial
from typing import Any

import cvxpy.settings as keys
import numpy as np
from cvxpy.constraints import Zero
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from scipy.linalg.blas import dtrsv

from falp.envs.core.checks import Array

_MAX_ITERATIONS = 100
_ACCEPTABLE = 1e-6


def solve_standard_form(
    c: Array, a: Array, b: Array, tolerance: float
) -> tuple[Array, Array, float]:
    """The variables, the equations' duals, and the relative error reached."""
    z, y = np.maximum(c, 0) + 1.0, np.zeros(len(b))  # the duals of x >= 0, and of the equations
    x = 1 / z
    best: tuple[Array, Array, Any] = x, y, np.inf
    for _ in range(_MAX_ITERATIONS):
        primal, dual, gap = b - a @ x, c - y @ a - z, x @ z
        error = max(
            np.abs(primal).max() / (1 + np.abs(b).max()),
            (np.abs(dual) / (1 + np.abs(c))).max(),
            gap / (1 + abs(c @ x)),
        )
        best = min(best, (x, y, error), key=lambda point: point[2])
        # Near the optimum, rounding can undo the progress; the best point so far then stands.
        if error <= tolerance or (best[2] < _ACCEPTABLE and not error < 1e3 * max(best[2], 1e-9)):
            break
        scaled = a * np.sqrt(x / z)
        normal = scaled @ scaled.T
        normal[np.diag_indices_from(normal)] *= 1 + 1e-13
        try:
            newton = partial(_direction, a, np.linalg.cholesky(normal).T, x, z, primal, dual)
        except np.linalg.LinAlgError:
            break
        dx, _, dz = newton(-x * z)
        shrinkage = (x + _length(x, dx) * dx) @ (z + _length(z, dz) * dz) / gap
        dx, dy, dz = newton(shrinkage**3 * gap / len(x) - x * z - dx * dz)
        x, y, z = x + _length(x, dx) * dx, y + _length(z, dz) * dy, z + _length(z, dz) * dz
    return best


def _direction(
    a: Array, factor: Array, x: Array, z: Array, primal: Array, dual: Array, change: Array
) -> tuple[Array, Array, Array]:
    """The Newton step that removes both residuals, and changes each x * z by this much."""
    rest = dual - change / x
    dy = dtrsv(factor, dtrsv(factor, primal + a @ (x / z * rest), trans=1))
    dx = x / z * (dy @ a - rest)
    return dx, dy, (change - z * dx) / x


def _length(values: Array, changes: Array) -> float:
    """The longest step, up to a whole one, that keeps the values positive."""
    return min(1.0, 0.9995 / max(float((-changes / values).max()), 1e-12))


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
        c, tolerance = data[keys.C], solver_opts.get("tolerance", 1e-9)
        x, y, error = solve_standard_form(c, data[keys.A].toarray(), data[keys.B], tolerance)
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
