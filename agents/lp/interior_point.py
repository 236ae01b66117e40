"""An interior-point method for LPs with few dense equations and many variables.

    minimise c.x  subject to  A x = b,  x >= 0,  and x <= cap for the first few variables

This is the dual of an approximate LP, with a variable for each sampled constraint. Mehrotra's
predictor-corrector method then needs only the small matrix A D A', whereas general solvers
factorise a system as large as the sample.
"""

from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from falp.envs.core import Array
from falp.utils import deadline
from falp.utils.machine import shared
from falp.utils.numerics import SolverError

_MAX_ITERATIONS = 100
_ACCEPTABLE = 1e-6
_LONG = 3.0  # This is in lengths of a column whose entries are all one.
_BLOCK = 1024  # variables, whose columns then stay in cache


def solve_standard_form(
    c: Array, columns: Array, b: Array, caps: Array, tolerance: float
) -> tuple[Array, Array]:
    """The variables and the equations' duals. `columns` holds A', a row for each variable."""
    count, capped = len(c), len(caps)
    # After the variables comes the room under each cap. `z` holds the duals of all those >= 0.
    z = np.append(np.maximum(c, 0) + 1.0, np.maximum(-c[:capped], 0) + 1.0)
    # A variable with an unusually long column starts lower, or it would swamp the first residuals.
    lengths = np.sqrt(np.einsum("ij,ij->i", columns[:capped], columns[:capped]))
    first = caps / 2 / np.maximum(lengths / (_LONG * np.sqrt(len(b))), 1.0)
    x, y = np.concatenate([first, 1 / z[capped:count], caps - first]), np.zeros(len(b))
    best = x, y, np.inf
    for _ in range(_MAX_ITERATIONS):
        deadline.check()
        primal, dual, gap = b - x[:count] @ columns, c - columns @ y - _net(z, count), x @ z
        error = max(
            np.abs(primal).max() / (1 + np.abs(b).max()),
            (np.abs(dual) / (1 + np.abs(c))).max(),
            gap / (1 + abs(c @ x[:count])),
        )
        best = min(best, (x, y, error), key=lambda point: point[2])
        # Near the optimum, rounding can undo the progress; the best point so far then stands.
        if error <= tolerance or (best[2] < _ACCEPTABLE and not error < 1e3 * max(best[2], 1e-9)):
            break
        scaling = 1 / _net(z / x, count, sign=1.0)
        try:
            factor = np.linalg.cholesky(_normal_matrix(columns, scaling))
        except np.linalg.LinAlgError:
            break
        newton = partial(_direction, columns, factor, scaling, x, z, primal, dual)
        dx, _, dz = newton(-x * z)
        shrinkage = (x + _length(x, dx) * dx) @ (z + _length(z, dz) * dz) / gap
        dx, dy, dz = newton(shrinkage**3 * gap / len(x) - x * z - dx * dz)
        x, y, z = x + _length(x, dx) * dx, y + _length(z, dz) * dy, z + _length(z, dz) * dz
    if not best[2] <= max(tolerance, _ACCEPTABLE):
        raise SolverError(f"it stopped at a relative error of {best[2]:.2g}")
    return best[0][:count], best[1]


def _net(terms: Array, count: int, sign: float = -1.0) -> Array:
    """Each variable's own term, with that of the room under its cap."""
    net = terms[:count].copy()
    net[: len(terms) - count] += sign * terms[count:]
    return net


def _normal_matrix(columns: Array, scaling: Array) -> Array:
    def part(start: int) -> Array:
        scaled = columns[start : start + _BLOCK] * np.sqrt(scaling[start : start + _BLOCK, None])
        return scaled.T @ scaled

    normal = np.sum(shared(part, range(0, len(columns), _BLOCK)), axis=0)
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
