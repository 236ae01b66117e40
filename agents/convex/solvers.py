"""The two solvers of a subproblem. Each takes in only the cuts that its solution would violate.

Both work in a program's own units, with costs divided by a typical one, and with theta as one more
column after the program's. HiGHS takes a linear program, and starts from its last basis. Clarabel
takes any other, and also whatever HiGHS fails on.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from falp.agents.convex.cuts import Cuts
from falp.envs.convex.conic import (
    WHOLE,
    Conic,
    Point,
    by_column,
    with_whole_numbers,
)
from falp.envs.convex.program import Program
from falp.utils.checks import Array

_VIOLATED = 1e-9  # A cut counts if it is above theta by this share.
# Equally good decisions are told apart by random costs of about this size. So an action does not
# depend on which problems were solved before it.
_TIE_BREAK = 2e-6
_IDLE_SOLVES = 60  # A cut's row is dropped from HiGHS if it has not been binding for this long.
_COARSE_CUTS, _CUTS_AT_ONCE = 16, 12  # Clarabel starts from a few cuts, and adds a few at a time.


class Answer(NamedTuple):
    """A solution, the duals of the program's rows, and the mix of cuts that its duals weigh."""

    x: Array
    duals: Array
    mixed_cut: Array


class ConicSolver:
    """`money` is the unit of cost. An `acting` solver breaks ties, and its duals go unused."""

    def __init__(
        self, program: Program, cuts: Cuts, discount: float, money: float, acting: bool
    ) -> None:
        self.program, self._cuts, self._discount, self._money = program, cuts, discount, money
        self._cut_units = np.append(1.0, program.units[program.following]) / money
        self._table, self._last = np.empty((0, 0)), np.zeros(len(program.following))
        self._costs = np.column_stack([program.costs / money, np.zeros(len(program.costs))])
        self._costs[0, -1] = discount
        if acting and program.is_linear:
            # Each extra cost pushes towards a limit, so that none can make the program unbounded.
            signs = np.where(np.isfinite(program.low), 1.0, -1.0 * np.isfinite(program.high))
            sizes = np.random.default_rng(0).uniform(0.5, 1.5, len(signs))
            self._costs[0, :-1] += _TIE_BREAK * signs * sizes

    @cached_property
    def _conic(self) -> Conic:
        program = self.program
        hessian = program.hessian._replace(values=program.hessian.values / self._money)
        return Conic(program, hessian, self._costs, np.append(program.following, len(program.low)))

    @property
    def table(self) -> Array:
        """The cuts in the solver's units."""
        if len(self._table) != len(self._cuts.table):
            self._table = self._cuts.table * self._cut_units
        return self._table

    def solve(self, terms: Array, low_stock: Array, high_stock: Array, whole: bool) -> Answer:
        """With the stock between two limits, and with `whole` numbers or else their relaxation."""
        low, high = self.program.low.copy(), self.program.high.copy()
        low[self.program.stock], high[self.program.stock] = low_stock, high_stock
        if whole and len(self.program.whole):
            point = with_whole_numbers(
                lambda low, high: self._relaxed(terms, low, high), self.program.whole, low, high
            )
        else:
            point = self._relaxed(terms, low, high)
        return Answer(point.x, *np.split(point.duals, [self.program.row_count]))

    def _relaxed(self, terms: Array, low: Array, high: Array) -> Point:
        """The point's duals are those of the program's rows, followed by the mixed cut."""
        program, table = self.program, self.table
        used = np.zeros(len(table), dtype=bool)
        used[:: -(-len(table) // _COARSE_CUTS)] = True
        heights = table[:, 0] + table[:, 1:] @ self._last
        while True:
            used[np.argsort(heights)[-_CUTS_AT_ONCE:]] = True
            # Theta is measured from its last value, and each row by its largest number, since the
            # solver's tolerance is relative to those.
            level, cuts = heights.max(), table[used]
            matrix = np.column_stack([level - cuts[:, 0], cuts[:, 1:], -np.ones(len(cuts))])
            sizes = np.abs(matrix).max(axis=1)
            matrix /= sizes[:, None]
            point = self._conic.minimised(terms, low, high, matrix)
            self._last = point.x[program.following]
            heights = table[:, 0] + table[:, 1:] @ self._last
            if heights.max() <= heights[used].max() + _VIOLATED * abs(heights.max()):
                break
        duals, weights = np.split(point.duals, [program.row_count])
        mixed = _mixed(cuts, weights / sizes)
        return Point(point.x, np.append(duals, mixed), point.cost + self._discount * level)


class LinearSolver(ConicSolver):
    """The stock and the noise are columns with equal limits, so one call sets a new subproblem."""

    def __init__(
        self, program: Program, cuts: Cuts, discount: float, money: float, acting: bool
    ) -> None:
        import highspy

        super().__init__(program, cuts, discount, money, acting)
        self._optimal, self._acting = highspy.HighsModelStatus.kOptimal, acting
        self._theta, noises = len(program.units), len(program.noise_units)
        self._inputs = np.append(program.stock, self._theta + 1 + np.arange(noises)).astype("i")
        self._in_cuts = np.append(program.following, self._theta).astype("i")
        self._all_columns = np.arange(self._theta + 1, dtype="i")
        self._noisy_costs = bool(program.costs[1:].any())
        self._highs: Any = highspy.Highs()
        options: dict[str, Any] = {"output_flag": False, "presolve": "off", "mip_rel_gap": 1e-9}
        for name, value in (options | {"dual_feasibility_tolerance": 1e-9}).items():
            self._highs.setOptionValue(name, value)
        self._highs.passModel(self._model(highspy))
        self._held: list[int] = []  # These cuts have rows, after those of the program.
        self._binding, self._solves = {0}, 0
        self._hold(0)

    def _model(self, highspy: Any) -> Any:
        program, noises = self.program, len(self.program.noise_units)
        terms, rows = np.nonzero(program.limits[1:])
        matrix = by_column(
            np.append(program.matrix.rows, rows),
            np.append(program.matrix.columns, self._theta + 1 + terms),
            np.append(program.matrix.values[0], -program.limits[1 + terms, rows]),
            (program.row_count, self._theta + 1 + noises),
        )
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.append(self._costs[0], np.zeros(noises))
        lp.col_lower_ = np.append(program.low, np.full(1 + noises, -np.inf))
        lp.col_upper_ = np.append(program.high, np.full(1 + noises, np.inf))
        is_equality = np.arange(program.row_count) < program.cones.zero
        lp.row_lower_ = np.where(is_equality, program.limits[0], -np.inf)
        lp.row_upper_ = program.limits[0]
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        return lp

    def solve(self, terms: Array, low_stock: Array, high_stock: Array, whole: bool) -> Answer:
        highs, program = self._highs, self.program
        self._drop_idle_cuts()
        low = np.concatenate([low_stock, terms[1:]])
        high = low if high_stock is low_stock else np.concatenate([high_stock, terms[1:]])
        highs.changeColsBounds(len(low), self._inputs, low, high)
        if self._noisy_costs:
            highs.changeColsCost(len(self._all_columns), self._all_columns, terms @ self._costs)
        if len((noisy := program.noisy_entries).rows):
            for entry in zip(noisy.rows, noisy.columns, terms @ noisy.values, strict=True):
                highs.changeCoeff(*entry)
        answer = self._run()
        if answer is not None and whole and len(program.whole):
            answer = self._in_whole_numbers(answer)
        if answer is None:
            highs.clearSolver()
            return super().solve(terms, low_stock, high_stock, whole)
        return answer

    def _run(self) -> Answer | None:
        highs, table, own = self._highs, self.table, self.program.row_count
        while True:
            highs.run()
            if highs.getModelStatus() != self._optimal:
                return None
            solution = highs.getSolution()
            x = np.array(solution.col_value)
            point = x[self._in_cuts]
            theta, point[-1] = point[-1], 0.0
            heights = table[:, 1:] @ point[:-1] + table[:, 0]
            highest = int(heights.argmax())
            if heights[highest] - theta <= _VIOLATED * abs(theta) or highest in self._held:
                break
            self._hold(highest)
        duals = solution.row_dual
        weights = {
            cut: dual for cut, dual in zip(self._held, duals[own:], strict=False) if dual > 0
        }
        self._binding.update(weights)
        if self._acting:
            return Answer(x[: self._theta], x[:0], x[:0])
        mixed = _mixed(table[list(weights)], np.array(list(weights.values())))
        return Answer(x[: self._theta], -np.array(duals[:own]), mixed)

    def _in_whole_numbers(self, relaxed: Answer) -> Answer | None:
        columns, answer = self.program.whole.astype("i"), relaxed
        if np.abs(relaxed.x[columns] - np.rint(relaxed.x[columns])).max() > WHOLE:
            kinds = np.ones(len(columns), dtype=np.uint8)
            self._highs.changeColsIntegrality(len(columns), columns, kinds)
            found = self._run()
            self._highs.changeColsIntegrality(len(columns), columns, 0 * kinds)
            if found is None:
                return None
            answer = found
        answer.x[columns] = np.rint(answer.x[columns])
        return answer

    def _hold(self, number: int) -> None:
        cut = self.table[number]
        row = np.append(-cut[1:], 1.0)
        status = self._highs.addRow(cut[0], np.inf, len(row), self._in_cuts, row)
        if "Error" in str(status):  # Its numbers are beyond HiGHS, so an empty row holds its place.
            self._highs.addRow(-np.inf, np.inf, 0, self._in_cuts[:0], row[:0])
        self._held.append(number)
        self._binding.add(number)

    def _drop_idle_cuts(self) -> None:
        self._solves += 1
        if self._solves % _IDLE_SOLVES:
            return
        idle = [row for row, cut in enumerate(self._held) if cut not in self._binding]
        if idle:
            self._highs.deleteRows(len(idle), np.array(idle, "i") + self.program.row_count)
            self._held = [cut for cut in self._held if cut in self._binding]
        self._binding = {0}


def _mixed(cuts: Array, weights: Array) -> Array:
    """Any mix of cuts is a cut, as long as its weights sum to exactly one."""
    return weights @ cuts / weights.sum()
