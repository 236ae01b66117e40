"""An interior-point method for LPs with few dense equations and many variables.

    minimise c.x  subject to  A x = b,  x >= 0,  and x <= cap for the first few variables

This is the dual of an approximate LP, with a variable for each sampled constraint. The duals of the
equations are y, and those of the inequalities are z. Each Newton step of Mehrotra's
predictor-corrector method needs only the small normal matrix A D A', where D is a diagonal scaling.
General solvers instead factorise a system as large as the sample.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from falp.envs.core import Array
from falp.utils import deadline
from falp.utils.machine import shared
from falp.utils.numerics import SolverError

# Most LPs take under 50 iterations, but one that only its box bounds can take over 100.
_MAX_ITERATIONS = 250
# An answer with this relative error is accepted, even if it misses a finer tolerance.
_ACCEPTABLE = 1e-6
# A column counts as long if it has this many times the length of a column of ones.
_LONG = 3.0
# The normal matrix is summed over this many variables at a time, whose columns stay in cache.
_BLOCK = 1024
# Single precision will do while each Cholesky pivot keeps this share of its diagonal entry.
_LEAST_PIVOT = 1e-4


def solve_standard_form(
    c: Array, columns: Array, b: Array, caps: Array, tolerance: float
) -> tuple[Array, Array]:
    """The variables and the equations' duals. `columns` holds A', a row for each variable."""
    count = len(c)
    x, y, z = _starting_point(c, columns, caps)
    normal_matrix = _NormalMatrix(columns, rough=tolerance > _ACCEPTABLE)
    best_x, best_y, best_error = x, y, np.inf
    for _ in range(_MAX_ITERATIONS):
        deadline.check()
        primal = b - x[:count] @ columns
        dual = c - columns @ y - _net(z, count)
        gap = x @ z
        error = max(
            np.abs(primal).max() / (1 + np.abs(b).max()),
            (np.abs(dual) / (1 + np.abs(c))).max(),
            gap / (1 + abs(c @ x[:count])),
        )
        if error < best_error:
            best_x, best_y, best_error = x, y, error
        # Near the optimum, rounding can undo the progress. The best point so far then stands.
        diverges = best_error < _ACCEPTABLE and not error < 1e3 * max(best_error, 1e-9)
        if error <= tolerance or diverges:
            break
        scaling = 1 / _net(z / x, count, sign=1.0)
        try:
            factor = normal_matrix.factor(scaling)
        except np.linalg.LinAlgError:
            break
        newton = partial(_direction, columns, factor, scaling, x, z, primal, dual)
        # The predictor aims at a gap of zero, and how far it gets sets the corrector's aim.
        dx, _, dz = newton(-x * z)
        shrinkage = (x + _length(x, dx) * dx) @ (z + _length(z, dz) * dz) / gap
        dx, dy, dz = newton(shrinkage**3 * gap / len(x) - x * z - dx * dz)
        dual_length = _length(z, dz)
        x = x + _length(x, dx) * dx
        y = y + dual_length * dy
        z = z + dual_length * dz
    if not best_error <= max(tolerance, _ACCEPTABLE):
        raise SolverError(f"it stopped at a relative error of {best_error:.2g}")
    return best_x[:count], best_y


def _starting_point(c: Array, columns: Array, caps: Array) -> tuple[Array, Array, Array]:
    """x, y and z. After the variables, x holds the room under each cap, and z its dual."""
    capped = len(caps)
    z = np.append(np.maximum(c, 0) + 1.0, np.maximum(-c[:capped], 0) + 1.0)
    # A variable with an unusually long column starts lower, or it would swamp the first residuals.
    lengths = np.sqrt(np.einsum("ij,ij->i", columns[:capped], columns[:capped]))
    first = caps / 2 / np.maximum(lengths / (_LONG * np.sqrt(columns.shape[1])), 1.0)
    x = np.concatenate([first, 1 / z[capped : len(c)], caps - first])
    return x, np.zeros(columns.shape[1]), z


def _net(terms: Array, count: int, sign: float = -1.0) -> Array:
    """Each variable's own term, plus `sign` times that of the room under its cap."""
    net = terms[:count].copy()
    net[: len(terms) - count] += sign * terms[count:]
    return net


class _NormalMatrix:
    """Forming A D A' takes most of the time, and half as long in single precision.

    That will do for a `rough` answer, since the residuals are exact and the next Newton step
    corrects a small error. Double precision takes over once the matrix is ill-conditioned.
    """

    def __init__(self, columns: Array, rough: bool) -> None:
        self._columns = columns
        self._single = columns.astype(np.float32) if rough else None

    def factor(self, scaling: Array) -> Array:
        """The lower Cholesky factor, where `scaling` is the diagonal of D."""
        if self._single is not None:
            with suppress(np.linalg.LinAlgError):
                normal = _weighted_products(self._single, scaling.astype(np.float32))
                factor = np.linalg.cholesky(normal)
                if (factor.diagonal() ** 2 > _LEAST_PIVOT * normal.diagonal()).all():
                    return factor
            self._single = None
        return np.linalg.cholesky(_weighted_products(self._columns, scaling))


def _weighted_products(columns: Array, scaling: Array) -> Array:
    def part(start: int) -> Array:
        scaled = columns[start : start + _BLOCK] * np.sqrt(scaling[start : start + _BLOCK, None])
        return scaled.T @ scaled

    normal = np.sum(shared(part, range(0, len(columns), _BLOCK)), axis=0, dtype=float)
    normal[np.diag_indices_from(normal)] *= 1 + 1e-13
    return normal


def _direction(
    columns: Array,
    factor: Array,
    scaling: Array,
    x: Array,
    z: Array,
    primal: Array,
    dual: Array,
    change: Array,
) -> tuple[Array, Array, Array]:
    """The Newton step that removes both residuals, and changes each x * z by this much."""
    rest = dual - _net(change / x, len(dual))
    dy = cho_solve((factor, True), primal + (scaling * rest) @ columns, check_finite=False)
    dx = scaling * (columns @ dy - rest)
    dx = np.append(dx, -dx[: len(x) - len(dx)])
    return dx, dy, (change - z * dx) / x


def _length(values: Array, changes: Array) -> float:
    """The longest step, up to a whole one, that keeps the values positive."""
    return min(1.0, 0.9995 / max(float((-changes / values).max()), 1e-12))
