"""A period as matrices, which CVXPY compiles once for all stocks and all noise.

The form is the conic one that Clarabel takes, with costs in place of rewards:

    minimise  x'Px / 2 + c'x + d   subject to   b - Ax in K,   low <= x <= high.

K is some equalities, then some inequalities, and then any other cones. The columns of x hold the
stock, the next stock, the decisions and CVXPY's own helper variables, each in a unit of its own.
Every number in P, c, d, A and b is affine in the noise. So each is stored with a first axis of
terms, and its value is `terms(noise) @ numbers`.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from falp.envs.convex.period import Period, boolean_limits, whole_entries
from falp.envs.convex.scaling import equilibrated, implied_limits
from falp.utils.checks import Array

_DENSE_CELLS = 20_000  # A product with a matrix this small is quicker if the matrix is dense.


class Entries(NamedTuple):
    """A sparse matrix. `values` has a row for each term, and a column for each entry."""

    rows: Array
    columns: Array
    values: Array

    def part(self, kept: Array) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept], self.values[:, kept])

    @property
    def is_noisy(self) -> Array:
        return np.asarray(self.values[1:].any(axis=0))


@dataclass(frozen=True, eq=False)
class Program:
    hessian: Entries
    costs: Array
    constants: Array
    matrix: Entries
    limits: Array
    cones: Any  # This is CVXPY's count of the rows in each kind of cone.
    low: Array
    high: Array
    units: Array  # A column's value times its unit is in the user's own units.
    noise_units: Array  # It is empty if the program was compiled for just one row of noise.
    # These are numbers of columns.
    stock: Array
    following: Array
    decisions: Array
    whole: Array

    def terms(self, noises: Array) -> Array:
        terms = np.ones((len(noises), 1 + len(self.noise_units)))
        terms[:, 1:] = noises[:, : len(self.noise_units)] / self.noise_units
        return terms

    @property
    def row_count(self) -> int:
        return self.limits.shape[1]

    @cached_property
    def is_linear(self) -> bool:
        return not len(self.hessian.rows) and self.cones.zero + self.cones.nonneg == self.row_count

    @cached_property
    def noisy_entries(self) -> Entries:
        return self.matrix.part(self.matrix.is_noisy)

    @cached_property
    def fixed_matrix(self) -> Any:
        """A, without its `noisy_entries`."""
        rows, columns, values = self.matrix.part(~self.matrix.is_noisy)
        fixed = sparse.csr_array((values[0], (rows, columns)), (self.row_count, len(self.units)))
        return fixed.toarray() if np.prod(fixed.shape) <= _DENSE_CELLS else fixed

    def quadratic_gradients(self, terms: Array, points: Array) -> Array:
        """Px, for each row of `points`."""
        rows, columns, values = self.hessian
        gradients = np.zeros(points.shape)
        if len(rows):
            np.add.at(gradients.T, rows, (terms @ values * points[:, columns]).T)
        return gradients

    def ranges(self, noises: Array) -> tuple[Array, Array]:
        """Limits that every feasible point obeys, whatever the stock, under these rows of noise."""
        limits = self.terms(noises) @ self.limits
        usable = np.arange(self.row_count) < self.cones.zero + self.cones.nonneg
        usable[self.noisy_entries.rows] = False
        rows, columns, values = self.matrix.part(usable[self.matrix.rows])
        equal = rows < self.cones.zero  # An equality counts as two inequalities.
        return implied_limits(
            np.append(rows, self.row_count + rows[equal]),
            np.append(columns, columns[equal]),
            np.append(values[0], -values[0, equal]),
            np.append(limits.max(axis=0), -limits.min(axis=0)),
            self.low,
            self.high,
        )


def relaxed_problem(period: Period, stock: Any, substitutes: dict[int, Any]) -> tuple[Any, Any]:
    """The period as a CVXPY problem with no whole numbers, and a variable that marks its columns.

    CVXPY does not say where it puts a variable that has attributes. So a plain marker variable is
    set equal to the stock, the next stock and the decisions, and the rows that say so show where
    those are. `compiled` then drops the marker.
    """
    import cvxpy as cp

    substitutes, rules = dict(substitutes), []
    for variable in period.decisions.values():
        if whole_entries(variable).any():
            substitutes[id(variable)] = cp.Variable(variable.shape, nonneg=variable.is_nonneg())
            rules += [*variable.domain, *boolean_limits(variable)]
    following = cp.Variable(stock.shape)
    parts = [stock, following, *period.decisions.values()]
    marker = cp.Variable(sum(part.size for part in parts))
    rules += [marker == cp.hstack([cp.reshape(part, (part.size,), order="C") for part in parts])]
    rules += [following == period.following, *period.constraints]
    cost = -cp.sum(period.reward)
    if substitutes:
        cost = cost.tree_copy(substitutes)
        rules = [rule.tree_copy(substitutes) for rule in rules]
    return cp.Problem(cp.Minimize(cost), rules), marker


def compiled(
    problem: Any, marker: Any, noise: Any, noises: Array, stock_limits: Array, whole: Array
) -> Program:
    """`noise` is the problem's parameter, or None if it has been replaced by numbers.

    `noises` are typical rows of it, `stock_limits` has the lowest, starting and highest stock, and
    `whole` flags the entries of an action that are whole numbers.
    """
    noise_units = np.empty(0)
    if noise is not None:
        sizes = np.abs(noises).max(axis=0)
        noise_units = 2.0 ** np.ceil(np.log2(np.where(sizes > 0, sizes, 1.0)))
    data, hessian, costs, constants, matrix, limits = _affine_numbers(problem, noise, noise_units)

    first = data["param_prob"].var_id_to_col[marker.id]
    is_marker = (matrix.columns >= first) & (matrix.columns < first + marker.size)
    marker_rows = matrix.rows[is_marker][np.argsort(matrix.columns[is_marker])]
    column_in_row = np.zeros(limits.shape[1], dtype=int)
    column_in_row[matrix.rows[~is_marker]] = matrix.columns[~is_marker]
    size = stock_limits.shape[1]
    stock, following, decisions = np.split(column_in_row[marker_rows], [size, 2 * size])

    low, high = np.full((2, costs.shape[1]), [[-np.inf], [np.inf]])
    low[stock] = low[following] = stock_limits[0]
    high[stock] = high[following] = stock_limits[-1]
    kept_rows = ~_moved_to_limits(matrix, limits, data["dims"], stock, low, high)
    kept_rows[marker_rows] = False
    kept_columns = np.ones(len(low), dtype=bool)
    kept_columns[first : first + marker.size] = False
    cones = copy.copy(data["dims"])
    linear_rows = cones.zero + cones.nonneg
    cones.zero = int(kept_rows[: cones.zero].sum())
    cones.nonneg = int(kept_rows[:linear_rows].sum()) - cones.zero

    row_of, column_of = np.cumsum(kept_rows) - 1, np.cumsum(kept_columns) - 1
    matrix = matrix.part(kept_rows[matrix.rows])
    unscaled = Program(
        Entries(column_of[hessian.rows], column_of[hessian.columns], hessian.values),
        costs[:, kept_columns],
        constants,
        Entries(row_of[matrix.rows], column_of[matrix.columns], matrix.values),
        limits[:, kept_rows],
        cones,
        low[kept_columns],
        high[kept_columns],
        np.ones(kept_columns.sum()),
        noise_units,
        column_of[stock],
        column_of[following],
        column_of[decisions],
        np.unique(column_of[decisions[whole]]),
    )
    return _in_good_units(unscaled, noises, stock_limits[1])


def _affine_numbers(
    problem: Any, noise: Any, noise_units: Array
) -> tuple[Any, Entries, Array, Array, Entries, Array]:
    """CVXPY's data, and P, c, d, A and b. Only the first of these calls compiles anything."""
    import cvxpy as cp

    hessians, costs, constants, matrices, limits = ([] for _ in range(5))
    for point in np.vstack([np.zeros(len(noise_units)), np.diag(noise_units)]):
        if noise is not None:
            noise.value = point
        data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=noise is None)
        hessians.append(sparse.csr_array(data.get("P", (len(data["c"]),) * 2), copy=True))
        costs.append(np.array(data["c"]))
        constants.append(float(inverse[-1]["offset"]))
        matrices.append(sparse.csr_array(data["A"], copy=True))
        limits.append(np.array(data["b"]))
    return (
        data,
        _entries(hessians),
        _differenced(np.array(costs)),
        _differenced(np.array(constants)),
        _entries(matrices),
        _differenced(np.array(limits)),
    )


def _differenced(values: Array) -> Array:
    """From the numbers at no noise and at each unit of it, to their constant and their slopes."""
    values[1:] -= values[0]
    return values


def _entries(matrices: list[Any]) -> Entries:
    rows, columns = sum(map(abs, matrices[1:]), start=abs(matrices[0])).nonzero()
    values = np.zeros((len(matrices), len(rows)))
    if len(rows):
        values[:] = [np.ravel(each[rows, columns]) for each in matrices]
    return Entries(rows, columns, _differenced(values))


def _moved_to_limits(
    matrix: Entries, limits: Array, cones: Any, stock: Array, low: Array, high: Array
) -> Array:
    """Turn each row with one entry into a limit of its column, and say which rows those were."""
    count = limits.shape[1]
    alone = (np.bincount(matrix.rows, minlength=count) == 1) & ~limits[1:].any(axis=0)
    alone[: cones.zero] = alone[cones.zero + cones.nonneg :] = False
    rows, columns, values = matrix.part(alone[matrix.rows] & ~matrix.is_noisy)
    edges, upper = limits[0, rows] / values[0], values[0] > 0
    # The stock's limits are overwritten in each solve, so a row that narrows them must stay a row.
    narrows = np.where(upper, edges < high[columns], edges > low[columns])
    moved = ~(np.isin(columns, stock) & narrows)
    np.minimum.at(high, columns[moved & upper], edges[moved & upper])
    np.maximum.at(low, columns[moved & ~upper], edges[moved & ~upper])
    return np.isin(np.arange(count), rows[moved])


def _in_good_units(program: Program, noises: Array, start: Array) -> Program:
    """Solvers have absolute tolerances, which suit only numbers that are near one."""
    terms, cones = program.terms(noises), program.cones
    matrix, hessian = program.matrix, program.hessian
    # The rows of one cone must share a unit.
    sizes = [1] * (cones.zero + cones.nonneg) + list(cones.soc)
    sizes += [side * (side + 1) // 2 for side in cones.psd] + [3] * (cones.exp + len(cones.p3d))
    groups = np.repeat(np.arange(len(sizes) + 1), [*sizes, program.row_count - sum(sizes)])
    typical = np.array([program.low, program.high, np.zeros(len(program.low))])
    typical[2, program.stock] = start
    group_units, units = equilibrated(
        sparse.coo_array(
            (np.abs(terms @ matrix.values).max(axis=0), (groups[matrix.rows], matrix.columns)),
            (len(sizes) + 1, len(program.low)),
        ),
        (groups, np.abs(terms @ program.limits).max(axis=0)),
        np.abs(typical),
    )
    row_units = group_units[groups]
    units[program.whole] = 1.0
    scaled: dict[str, Any] = {
        "hessian": hessian._replace(
            values=hessian.values * units[hessian.rows] * units[hessian.columns]
        ),
        "costs": program.costs * units,
        "matrix": matrix._replace(
            values=matrix.values * units[matrix.columns] / row_units[matrix.rows]
        ),
        "limits": program.limits / row_units,
        "low": program.low / units,
        "high": program.high / units,
        "units": units,
    }
    return replace(program, **scaled)
