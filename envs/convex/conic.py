"""One solve of a `Program` by Clarabel, and branch and bound for whole numbers on top of that."""

import heapq
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from falp.envs.convex.program import Entries, Program
from falp.utils import deadline
from falp.utils.checks import Array
from falp.utils.numerics import SolverError

WHOLE = 1e-6  # A number this near to a whole one counts as whole.
_FEASIBLE = 1e-6  # A solve that stalls is still used, if its point misses no row by more than this.
_CLOSE_ENOUGH = 1e-7  # Branch and bound ignores a gain of this share of the cost.
# After this many branches, the best whole point so far is taken. It is feasible, if not the best.
_MOST_BRANCHES = 300


class Infeasible(Exception):
    """No point meets the constraints."""


class Unbounded(Exception):
    """The cost falls without end. Its argument is the direction, with an entry for each column."""


class Point(NamedTuple):
    """A solution. `duals` are those of the program's rows, and then those of the extra rows."""

    x: Array
    duals: Array
    cost: float


class Conic:
    """A program's constraints under another objective, and with a few dense extra inequalities.

    The objective's `hessian` and `costs` have a row for each term of the noise, as a program's do,
    and may have more columns than it. The extra rows have entries only in `extra_columns`.
    """

    def __init__(
        self, program: Program, hessian: Entries, costs: Array, extra_columns: Array
    ) -> None:
        self._program, self.costs, self._extra_columns = program, costs, extra_columns
        upper = hessian.part(hessian.rows <= hessian.columns)
        self._hessian = upper.part(np.lexsort((upper.rows, upper.columns)))
        # Setting a solver up takes longer than a small solve, so one is kept for each layout.
        self._layouts: dict[tuple[int, bytes], _Layout] = {}

    def minimised(self, terms: Array, low: Array, high: Array, extra: Array) -> Point:
        """The best point within `low` and `high`, at the noise whose `terms` are given.

        Each row of `extra` has an upper limit, and then its entries.
        """
        program = self._program
        is_open = low != high
        kinds = np.array([~is_open, np.isfinite(low) & is_open, np.isfinite(high) & is_open])
        if (key := (len(extra), kinds.tobytes())) not in self._layouts:
            self._layouts[key] = self._layout(len(extra), kinds)
        layout = self._layouts[key]
        edges = np.concatenate([low, low, high])[kinds.ravel()]
        # Clarabel's tolerance grows with the largest right side, so a far limit's is scaled down.
        signs = layout.signs / np.maximum(np.abs(edges), 1.0)
        values = np.concatenate([terms @ program.matrix.values, extra[:, 1:].ravel(), signs])
        layout.matrix.data[:] = values[layout.order]
        layout.hessian.data[:] = terms @ self._hessian.values
        limits = np.concatenate([terms @ program.limits, extra[:, 0], signs * edges])
        found = layout.solved(terms @ self.costs, limits)
        if "PrimalInfeasible" in (status := str(found.status)):
            raise Infeasible
        if "DualInfeasible" in status:
            raise Unbounded(np.array(found.x))
        if not found.r_prim <= _FEASIBLE:
            raise SolverError(f"Clarabel ended with the status {status}")
        x = np.array(found.x[: len(low)]).clip(low, high)
        return Point(x, np.array(found.z[: program.row_count + len(extra)]), found.obj_val)

    def _layout(self, added: int, kinds: Array) -> "_Layout":
        """The rows are the program's, the extra ones, and one for each limit of the `kinds`."""
        import clarabel
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        program, width, counts = self._program, self.costs.shape[1], kinds.sum(axis=1)
        own, height = program.row_count, program.row_count + added + counts.sum()
        in_extra = np.repeat(np.arange(own, own + added), len(self._extra_columns))
        rows = np.concatenate([program.matrix.rows, in_extra, np.arange(own + added, height)])
        columns = np.concatenate(
            [program.matrix.columns, np.tile(self._extra_columns, added), np.nonzero(kinds)[1]]
        )
        cones = [
            *dims_to_solver_cones(program.cones),
            clarabel.NonnegativeConeT(added),
            clarabel.ZeroConeT(counts[0]),
            clarabel.NonnegativeConeT(counts[1] + counts[2]),
        ]
        return _Layout(
            by_column(rows, columns, np.ones(len(rows)), (height, width)),
            np.lexsort((rows, columns)),
            by_column(*self._hessian[:2], np.ones(len(self._hessian.rows)), (width, width)),
            cones,
            np.repeat([1.0, -1.0, 1.0], counts),
        )


@dataclass(eq=False)
class _Layout:
    """Clarabel's data for one pattern of entries. `order` puts the matrix's values by column."""

    matrix: Any
    order: Array
    hessian: Any
    cones: list[Any]
    signs: Array
    _solver: Any = None

    def solved(self, costs: Array, limits: Array) -> Any:
        import clarabel

        if self._solver is not None:
            self._solver.update(P=self.hessian.data, q=costs, A=self.matrix.data, b=limits)
            if str((found := self._solver.solve()).status) == "Solved":
                return found
        # A new solver scales the data afresh. Shorter steps then get past a stall at a cone's edge.
        for step in (0.99, 0.8, 0.5):
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_step_fraction, settings.max_threads = False, step, 1
            settings.presolve_enable = settings.chordal_decomposition_enable = False
            self._solver = clarabel.DefaultSolver(
                self.hessian, costs, self.matrix, limits, self.cones, settings
            )
            if str((found := self._solver.solve()).status) == "Solved":
                break
        return found


def by_column(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    order = np.lexsort((rows, columns))
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1))
    return sparse.csc_matrix((values[order], rows[order], starts), shape)


def with_whole_numbers(
    solve: Callable[[Array, Array], Point], whole: Array, low: Array, high: Array
) -> Point:
    """The best point whose columns `whole` are whole numbers, by branch and bound.

    It dives towards the nearer whole number, and then takes up the most promising open branch.
    """
    best: Point | None = None
    order = itertools.count()
    branches = [(-np.inf, next(order), low, high)]
    for solves in itertools.count():
        deadline.check()
        if not branches or (best is not None and solves > _MOST_BRANCHES):
            break
        _, _, low, high = heapq.heappop(branches)
        try:
            point = solve(low, high)
        except Infeasible:
            continue
        if best is not None and point.cost >= best.cost - _CLOSE_ENOUGH * abs(best.cost):
            continue
        misses = point.x[whole] - np.rint(point.x[whole])
        if (np.abs(misses) <= WHOLE).all():
            point.x[whole] = np.rint(point.x[whole])
            best = point
            continue
        column = whole[worst := np.abs(misses).argmax()]
        raised, lowered = low.copy(), high.copy()
        raised[column], lowered[column] = np.ceil(point.x[column]), np.floor(point.x[column])
        sides = [(low, lowered), (raised, high)][:: 1 if misses[worst] > 0 else -1]
        for priority, side in zip((-np.inf, point.cost), sides, strict=True):
            if side[0][column] <= side[1][column]:
                heapq.heappush(branches, (priority, next(order), *side))
    if best is None:
        raise Infeasible
    return best


class Projection:
    """The feasible decisions at the least Euclidean distance from others, in the user's units."""

    def __init__(self, program: Program) -> None:
        self._program, self._units = program, program.units[program.decisions]
        self._weights = (self._units / np.exp(np.log(self._units).mean())) ** 2
        diagonal = np.unique(program.decisions)
        squares = np.zeros((len(program.costs), len(program.units)))
        squares[0] = np.bincount(program.decisions, self._weights, squares.shape[1])
        hessian = Entries(diagonal, diagonal, squares[:, diagonal])
        self._conic = Conic(program, hessian, 0 * squares, diagonal[:0])

    def __call__(self, stock: Array, noise: Array, wanted: Array) -> Array:
        program = self._program
        low, high = program.low.copy(), program.high.copy()
        low[program.stock] = high[program.stock] = stock / program.units[program.stock]
        pulls = -self._weights * wanted / self._units
        self._conic.costs[0] = np.bincount(program.decisions, pulls, len(low))
        solve = partial(
            self._conic.minimised, program.terms(noise[None])[0], extra=np.empty((0, 1))
        )
        point = with_whole_numbers(solve, program.whole, low, high)
        return point.x[program.decisions] * self._units
