"""All the stages' subproblems under their present cuts, and cuts that inexact duals cannot spoil.

A solver's objective value is no proof, since its duals miss their constraints by its tolerance. So
a cut is worked out from weak duality, which holds for any multipliers y of the right sign:

    cost(x) >= -b'y - z'Pz / 2 + d + r'x,   where r = c + Pz + A'y and z is any point.

The stock's entries of r are the cut's slopes. Each other column is charged the least that r times
x can be within that column's limits (Neumaier and Shcherbina, 2004). Poor duals then give a weak
cut, and never a wrong one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from falp.agents.convex.cuts import Cuts, ScenarioCuts
from falp.agents.convex.solvers import Answer, ConicSolver, LinearSolver
from falp.envs.convex.conic import Infeasible, Unbounded
from falp.envs.convex.program import Program
from falp.envs.convex.stage import Stage
from falp.envs.convex.staged import StagedModel
from falp.utils import deadline
from falp.utils.checks import Array

MANY_SCENARIOS = 8  # With this many, a path without a backward pass is cheap enough to pay.
# A column that no constraint limits is taken to stay within this many times its size.
_REACH = 1000.0
_ROUNDING = 1e-13  # An entry of r that is this share of its terms is zero, up to rounding.
# Work is counted in solves of a small LP, so that a fit does not depend on the machine's speed.
# These are the entries that double an LP's work, and the work of a conic and of a whole-number one.
_SMALL_PROGRAM, _CONIC_WORK, _WHOLE_WORK = 2000, 6, 15


class Decisions(NamedTuple):
    """The actions, the next stocks, and the costs with the discounted cost to go."""

    actions: Array
    following: Array
    costs: Array


class Subproblems:
    """It starts from each stage's `tables` and `stocks` of cuts, and counts its `work`.

    `money` is a typical cost, by which the solvers' costs are divided.
    """

    def __init__(
        self, model: StagedModel, tables: Sequence[Array], stocks: Sequence[Array], money: float
    ) -> None:
        self.model, self.money, self.work = model, money, 0.0
        self._tables, self._stocks = tables, stocks
        self.by_scenario: dict[int, ScenarioCuts] = {}
        # A single decision needs only one stage, so all of these are made when first needed.
        self._cuts: dict[int, Cuts] = {}
        self._solvers: dict[tuple[int, Program, bool], ConicSolver] = {}
        self._scenarios: dict[int, list[_Scenarios]] = {}

    def cuts(self, number: int) -> Cuts:
        if number not in self._cuts:
            self._cuts[number] = Cuts(self._tables[number], self._stocks[number])
        return self._cuts[number]

    def decide(self, number: int, stocks: Array, noises: Array, whole: bool = True) -> Decisions:
        """What the policy does at that stage. Unless `whole`, it is what the relaxation does."""
        stage = self.model.stages[number]
        actions = np.empty((len(stocks), len(stage.form.whole)))
        following, costs = np.empty(stocks.shape), np.empty(len(stocks))
        for program, rows in stage.programs(noises):
            terms = program.terms(noises[rows])
            solver = self._solver(number, program, acting=True)
            answers = self._answers(stage, solver, stocks[rows], noises[rows], whole)
            x = np.array([answer.x for answer in answers]).clip(program.low, program.high)
            gradients = terms @ program.costs + program.quadratic_gradients(terms, x) / 2
            costs[rows] = (gradients * x).sum(axis=1) + terms @ program.constants
            x *= program.units
            actions[rows], following[rows] = x[:, program.decisions], x[:, program.following]
        costs += self.model.discount * self.cuts(number).values(following)
        return Decisions(actions + 0.0, following, costs)

    def tangents(self, number: int, stock: Array | None, noises: Array) -> Array:
        """For each row of noise, a cut of the subproblem's value that is tight at `stock`.

        With no `stock`, the cut is flat, and lies below the value at every stock.
        """
        stage = self.model.stages[number]
        if noises is not stage.noises:
            groups = _grouped(stage, noises)
        elif (groups := self._scenarios.get(number, [])) == []:
            groups = self._scenarios[number] = _grouped(stage, noises)
        cuts = np.empty((len(noises), 1 + self.model.stock_limits.shape[1]))
        for group in groups:
            solver = self._solver(number, group.program, acting=False)
            stocks = None if stock is None else np.tile(stock, (len(group.rows), 1))
            answers = self._answers(stage, solver, stocks, noises[group.rows], whole=False)
            cuts[group.rows] = self._safe_cuts(group, list(answers), flat=stock is None)
        return cuts

    def mean_tangent(self, number: int, stock: Array | None) -> Array:
        stage = self.model.stages[number]
        cuts = self.tangents(number, stock, stage.noises)
        if len(cuts) >= MANY_SCENARIOS:
            self.by_scenario.setdefault(number, ScenarioCuts(*cuts.shape)).add(cuts)
        return stage.chances @ cuts

    def _safe_cuts(self, group: "_Scenarios", answers: list[Answer], flat: bool) -> Array:
        program, terms = group.program, group.terms
        x, duals, mixed = map(np.array, zip(*answers, strict=True))
        duals *= self.money
        mixed *= self.money * self.model.discount
        signed = duals[:, program.cones.zero : program.cones.zero + program.cones.nonneg]
        np.maximum(signed, 0.0, out=signed)
        curved = program.quadratic_gradients(terms, x)
        reduced = group.costs + curved + duals @ program.fixed_matrix
        reduced[:, program.following] += mixed[:, 1:]
        if len((noisy := program.noisy_entries).rows):
            np.add.at(reduced.T, noisy.columns, (terms @ noisy.values * duals[:, noisy.rows]).T)
        cuts = np.zeros((len(x), 1 + len(program.stock)))
        if not flat:
            cuts[:, 1:] = reduced[:, program.stock] / program.units[program.stock]
            reduced[:, program.stock] = 0.0
        sizes = np.abs(group.costs) + np.abs(duals) @ abs(program.fixed_matrix)
        reduced[np.abs(reduced) <= _ROUNDING * sizes] = 0.0
        edges = np.where(reduced > 0, group.low, group.high)
        far = np.sign(edges) * _REACH * np.maximum(np.abs(x), 1.0)
        least = reduced * np.where(np.isinf(edges), far, edges) - curved * x / 2
        cuts[:, 0] = least.sum(axis=1) - (duals * group.limits).sum(axis=1)
        cuts[:, 0] += mixed[:, 0] + terms @ program.constants
        return cuts

    def _solver(self, number: int, program: Program, acting: bool) -> ConicSolver:
        if (key := (number, program, acting)) not in self._solvers:
            kind = LinearSolver if program.is_linear else ConicSolver
            settings = self.cuts(number), self.model.discount, self.money, acting
            self._solvers[key] = kind(program, *settings)
        return self._solvers[key]

    def _answers(
        self, stage: Stage, solver: ConicSolver, stocks: Array | None, noises: Array, whole: bool
    ) -> Iterator[Answer]:
        deadline.check()
        program = solver.program
        self.work += len(noises) * work_of(program, whole)
        if stocks is None:
            limits = [(program.low[program.stock], program.high[program.stock])] * len(noises)
        else:
            limits = [(each, each) for each in stocks / program.units[program.stock]]
        for row, terms in enumerate(program.terms(noises)):
            try:
                yield solver.solve(terms, *limits[row], whole)
            except Infeasible:
                raise stage.infeasible(
                    None if stocks is None else stocks[row], noises[row]
                ) from None
            except Unbounded as error:
                raise _unbounded(stage, program, error.args[0]) from None


def work_of(program: Program, whole: bool) -> float:
    size = 1 + (len(program.matrix.rows) + len(program.units)) / _SMALL_PROGRAM
    size *= 1 if program.is_linear else _CONIC_WORK
    return size * (_WHOLE_WORK if whole and len(program.whole) else 1)


class _Scenarios(NamedTuple):
    """The rows of noise that one program serves, its numbers at each, and its columns' ranges."""

    program: Program
    rows: Array
    terms: Array
    costs: Array
    limits: Array
    low: Array
    high: Array


def _grouped(stage: Stage, noises: Array) -> list[_Scenarios]:
    groups = []
    for program, rows in stage.programs(noises):
        rows = rows[_nearest_next(program.terms(noises[rows]))]
        terms = program.terms(noises[rows])
        numbers = terms, terms @ program.costs, terms @ program.limits
        groups.append(_Scenarios(program, rows, *numbers, *program.ranges(noises[rows])))
    return groups


def _nearest_next(points: Array) -> Array:
    """An order in which neighbours are alike, so that each solve needs few pivots."""
    centred = points - points.mean(axis=0)
    return np.argsort(centred @ np.linalg.svd(centred, full_matrices=False)[2][0], kind="stable")


def _unbounded(stage: Stage, program: Program, direction: Array) -> ValueError:
    moves = np.abs(direction) > 1e-3 * np.abs(direction[: len(program.units)]).max()
    names = [stage.form.action_names[entry] for entry in np.flatnonzero(moves[program.decisions])]
    remedy = "Give it a limit or a cost."
    if moves[program.stock].any() or moves[program.following].any():
        remedy = "Give stock_space finite limits, beyond any stock that a good policy holds."
    what = f"the decision {', '.join(names[:6])}" if names else "the stock"
    return ValueError(
        f"The period is unbounded at date {stage.date} in regime {stage.regime}: {what} can grow "
        f"without end, and the reward with it. {remedy}"
    )
