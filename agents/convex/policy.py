"""The policy of a convex model: solve the period's subproblem under the stage's cuts."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from falp.agents.convex.subproblems import Decisions, Subproblems
from falp.agents.storage.archive import saved
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Array, Problem
from falp.utils import deadline

_NO_LIST = "A convex model's actions are not a list that can be scored. Use act and value."


@saved("cut-policy")
@dataclass(frozen=True, eq=False)
class CutPolicy:
    """For each stage, it has the table of a `Cuts` and its stocks, in the order of the stages.

    `money` is as in `Subproblems`, and `work` is all that has gone into the cuts. If it
    `is_solved`, more cuts could gain nothing.
    """

    problem: Problem
    tables: tuple[Array, ...]
    stocks: tuple[Array, ...]
    money: float
    work: float = 0.0
    rounds: int = 0
    is_solved: bool = False

    @classmethod
    def myopic(cls, problem: Problem) -> Self:
        """Each stage has one flat cut, as if every later period could start from its best stock."""
        model = cast(StagedModel, problem.model)
        count, size = len(model.stages), model.stock_limits.shape[1]
        tables, stocks = np.zeros((count, 1, 1 + size)), (np.empty((0, size)),) * count
        zeros, least = tuple(tables), []
        with deadline.lifted():  # There is no policy at all until this is done.
            money = _typical_cost(model)
            for number in range(count):
                alone = Subproblems(model, zeros, stocks, money)
                least.append(alone.mean_tangent(number, None)[0])
        starts = np.cumsum([0, *(len(stage.successors) for stage in model.stages)])
        chances = np.hstack([stage.successor_chances for stage in model.stages])
        columns = np.hstack([stage.successors for stage in model.stages])
        moves = sparse.csr_array((chances, columns, starts), (count, count))
        floors = spsolve(
            sparse.eye_array(count, format="csr") - problem.discount * moves, np.array(least)
        )
        tables[:, 0, 0] = moves @ np.atleast_1d(floors)
        return cls(problem, tuple(tables), stocks, money)

    @property
    def model(self) -> StagedModel:
        return cast(StagedModel, self.problem.model)

    def subproblems(self) -> Subproblems:
        """Fresh solvers, so that no answer depends on an earlier call or on another thread."""
        return Subproblems(self.model, self.tables, self.stocks, self.money)

    def after(self, subproblems: Subproblems) -> Self:
        """With the useful cuts of one more round."""
        pruned = [subproblems.cuts(number).pruned() for number in range(len(self.tables))]
        tables, stocks = zip(*pruned, strict=True)
        work = self.work + subproblems.work
        return replace(self, tables=tables, stocks=stocks, work=work, rounds=self.rounds + 1)

    def decide(self, states: Array) -> Array:
        return self._decisions(states).actions

    def value(self, states: Array) -> Array:
        return 0.0 - self._decisions(states).costs

    def marginal_values(self, states: Array) -> Array:
        stocks, noises = self.model.parts(states)
        slopes, subproblems = np.zeros(stocks.shape), self.subproblems()
        for number, rows in self.model.by_stage(states):
            for row in rows:
                slopes[row] -= subproblems.tangents(number, stocks[row], noises[row, None])[0, 1:]
        return slopes

    @property
    def actions(self) -> Array:
        raise ValueError(_NO_LIST)

    def scores(self, states: Array) -> Array:
        raise ValueError(_NO_LIST)

    def _decisions(self, states: Array) -> Decisions:
        # Sorting puts like states next to each other, so that each solve needs few pivots.
        states, which = np.unique(states, axis=0, return_inverse=True)
        stocks, noises = self.model.parts(states)
        actions = np.zeros((len(states), self.problem.action_rows.size))
        following, costs, subproblems = stocks.copy(), np.zeros(len(states)), self.subproblems()
        for number, rows in self.model.by_stage(states):
            own, following[rows], costs[rows] = subproblems.decide(
                number, stocks[rows], noises[rows]
            )
            actions[rows, : own.shape[1]] = own
        return Decisions(*(each[which.ravel()] for each in (actions, following, costs)))


def _typical_cost(model: StagedModel) -> float:
    """The geometric mean of the costs' coefficients, as a power of two."""
    logs = []
    for stage in model.stages:
        for program, rows in stage.programs(stage.noises):
            terms = program.terms(stage.noises[rows])
            sizes = np.abs(terms @ np.hstack([program.costs, program.hessian.values])).max(axis=0)
            logs.append(np.log2(sizes[sizes > 1e-13 * sizes.max()]))
    everything = np.hstack(logs)
    return float(2.0 ** np.rint(everything.mean())) if len(everything) else 1.0
