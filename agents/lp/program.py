"""The approximate LP (sections 3.2, 4.2 and 5), with rewards in place of the paper's costs.

minimise    the mean of V over the relevance states
subject to  V(s) - discount * E V(s') >= r(s, a)    at each sampled pair (Bellman rows)
            V(s) <= previous V(s) + slack           at each sampled state (guiding rows)

Here s is a state, a an action, s' the next state and r the mean reward. V is a weighted sum of
features, and its weights are the LP's variables. A "row" is one constraint.

`WholeLP` solves for all the weights at once. With a horizon that is the paper's joint LP, in which
each date has its own block of columns.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from falp.agents.core.fit import Candidate, Measures
from falp.agents.core.transitions import Transitions
from falp.agents.features.basis import Basis
from falp.agents.features.families import OneHot
from falp.agents.lp.row_generation import Rows, TallSolution, solve_smoothed, solve_tall
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.states import by_date
from falp.agents.storage.archive import saved
from falp.envs.core import Array
from falp.utils import notices
from falp.utils.numerics import orthonormaliser, rms

# Guiding rows have this share of a typical value as slack. With none, solvers report infeasibility.
GUIDING_SLACK = 1e-3
# A row counts as binding if its dual exceeds this.
BINDING = 1e-12
# These are the shares of its rows that a smoothed LP may violate. An estimated model's errors call
# for some, but its first LP is nearly hard, or it would ignore a goal that few rows reach.
_FEW_VIOLATED = 0.01
_ESTIMATED_VIOLATED = 0.15
MANY_VIOLATED = 0.4
# The columns are made orthonormal on at most this many rows.
_ROWS_FOR_DIRECTIONS = 20_000


@saved("guidance")
@dataclass(frozen=True, eq=False)
class Guidance:
    """What one iteration passes to the next.

    Attributes:
        tight: For each block of rows, those from which row generation should start.
        guided_states: The states whose guiding row binds.
        guiding_duals: The duals of those rows.
        visits: The rows that each iteration so far has added.
        winners: The form of LP whose solution each iteration kept.
        unrecovered: The states of paths that did not recover from a corner.
    """

    tight: list[Array]
    guided_states: Array
    guiding_duals: Array
    visits: tuple[Transitions, ...] = ()
    winners: tuple[str, ...] = ()
    unrecovered: Array | None = None


LPCandidate = Candidate[Greedy[LinearValue], Guidance]


@dataclass(frozen=True, eq=False)
class ApproximateLP(ABC):
    """The LP on a basis, with a Bellman row for each pair of a sample.

    Attributes:
        guide: The previous value function, if there are guiding rows.
        typical: Where the greedy policy starts its search, as in `Greedy`.
        concave: Whether a smoothed LP holds each hinge's weight at or under zero.
    """

    basis: Basis
    sample: Transitions
    solver: str | None
    guide: LinearValue | None = None
    typical: Array | None = None
    concave: bool = False

    def with_guiding_rows(self, previous: LinearValue) -> Self:
        """This LP, less the solutions that are worse than `previous` at some sampled state."""
        padding = (0, 0), (0, self.basis.size - previous.basis.size)
        return replace(self, guide=LinearValue(self.basis, np.pad(previous.weights, padding)))

    @property
    def exact(self) -> bool:
        """Whether each state has a weight of its own."""
        return isinstance(self.basis.features, OneHot)

    @property
    def signed(self) -> Array | None:
        """Which weights may not be positive, if any."""
        return self.basis.bends if self.concave else None

    @property
    def own_weights(self) -> Array:
        """Directions for an exact LP: one for each state, so that their scales do not mix."""
        return np.eye(self.basis.size)[:, 1:] * self.basis.problem.effective_horizon

    @abstractmethod
    def solve(self, relevance: Array, near: Guidance | None = None) -> LPCandidate:
        """Solve for these relevance states. The solution of a similar LP speeds that up."""


@dataclass(frozen=True, eq=False)
class WholeLP(ApproximateLP):
    """One LP for all the weights.

    Attributes:
        cutoff: With no horizon, combinations of features that are smaller than this are dropped.
        row_scales: A factor for each pair's rows.
        action_limits: The lowest and the highest action that the greedy policy may consider.
        on_trial: Whether validation will judge the policy against a rival's. An unbounded LP then
            needs no warning.
    """

    cutoff: float | None = None
    row_scales: Array | None = None
    action_limits: Array | None = None
    on_trial: bool = False

    def solve(self, relevance: Array, near: Guidance | None = None) -> LPCandidate:
        problem, states = self.basis.problem, self.sample.states
        objective = self._mean_row(relevance)
        if problem.estimated and not self.exact:
            share = _ESTIMATED_VIOLATED if self.guide else _FEW_VIOLATED
            blocks, slack, _ = self._blocks(share)
            solution = solve_smoothed(
                objective / problem.effective_horizon, blocks, self.solver, share
            )
            return self._candidate(solution, objective, slack, problem.effective_horizon)
        blocks, slack, shortfalls = self._blocks(0.0)
        solver = self.solver
        transform = None
        origin = None
        if self.exact:
            transform = block_diag(*[self.own_weights] * problem.dates)
        elif problem.horizon is not None:
            # Orthonormalising each date apart keeps the joint LP sparse, which suits Clarabel.
            layers = by_date(problem, states, self.basis.size)
            transform = block_diag(*(self._directions(layer) for layer in layers))
            solver = solver or "CLARABEL"
        elif self.cutoff is not None:
            every = np.arange(0, len(states), math.ceil(len(states) / _ROWS_FOR_DIRECTIONS))
            transform = orthonormaliser(self._bellman_rows.take(every), self.cutoff)
        start = [rows[rows < len(states)] for rows in near.tight] if near else []
        if self.guide is not None:
            origin = self.guide.weights.ravel()
            if start:
                # Also start from the rows that the previous values violate most.
                start[0] = np.union1d(start[0], np.argsort(-shortfalls)[: 2 * len(origin)])
        solution = solve_tall(objective, blocks, solver, origin, start, transform, self.exact)
        return self._candidate(solution, objective, slack, self._scales)

    def solve_for_slack(self, relevance: Array, count: int) -> LPCandidate:
        """Minimise the mean slack of the first `count` rows, which hold one policy's actions."""
        mean = self._bellman_rows.take(np.arange(count)).mean(axis=0)
        # A guiding row is in units of value, and here must count only like one step's reward.
        blocks, slack, _ = self._blocks(MANY_VIOLATED, 1 / self.basis.problem.effective_horizon)
        solution = solve_smoothed(mean, blocks, self.solver, MANY_VIOLATED, signed=self.signed)
        return self._candidate(solution, self._mean_row(relevance), slack, self._scales)

    def _blocks(self, share: float, weight: float = 1.0) -> tuple[list[Rows], float | None, Array]:
        """The rows, the guiding rows' slack, and the previous values' shortfall in each row."""
        if self.guide is None:
            return [self._bellman_rows], None, np.empty(0)
        previous = self.guide(self.sample.states)
        shortfalls = (
            self._bellman_rows.violations(self.guide.weights.ravel(), everywhere=True)
            / self._scales
        )
        # The previous values may violate new rows. Raised by `lift`, they meet all but the share.
        lift = max(float(np.quantile(shortfalls, 1 - share)), 0.0)
        slack = GUIDING_SLACK * rms(previous) + lift * self.basis.problem.effective_horizon
        return (
            [self._bellman_rows, self._guiding_rows(previous + slack, weight * self._scales)],
            slack,
            shortfalls,
        )

    def _candidate(
        self,
        solution: TallSolution,
        mean_value: Array,
        slack: float | None,
        dual_unit: Array | float,
    ) -> LPCandidate:
        states = self.sample.states
        if solution.at_box and not self.on_trial:
            notices.warn(
                f"{len(states):,} constraints do not pin down {len(mean_value):,} weights, so the "
                "policy may be poor. Raise n_constraints or lower n_features.",
                RuntimeWarning,
                stacklevel=3,
            )
        duals = np.empty(0) if self.guide is None else solution.duals[1] * dual_unit
        binding = np.flatnonzero(duals > BINDING)
        value = LinearValue(self.basis, solution.weights.reshape(-1, self.basis.size))
        return Candidate(
            Greedy.of(value, typical=self.typical, limits=self.action_limits).narrowed(states),
            Guidance(solution.tight, states[binding], duals[binding]),
            Measures(
                n_features=self.basis.size - 1,
                objective=float(mean_value @ solution.weights),
                solver=solution.solver,
                violation=solution.violation,
                guiding_slack=slack,
            ),
        )

    def _mean_row(self, states: Array) -> Array:
        parts = np.array_split(states, len(states) // 1024 + 1)
        return np.sum([_matrix(self.basis, part).sum(0) for part in parts], axis=0) / len(states)

    def _guiding_rows(self, ceilings: Array, scales: Array) -> Rows:
        basis, states = self.basis, self.sample.states
        return Rows(
            lambda rows: -scales[rows, None] * _matrix(basis, states[rows]),
            -scales * ceilings,
            self._columns,
        )

    @cached_property
    def _scales(self) -> Array:
        return np.ones(len(self.sample)) if self.row_scales is None else self.row_scales

    @property
    def _columns(self) -> int:
        return self.basis.size * self.basis.problem.dates

    def _directions(self, states: Array) -> Array:
        if not len(states):
            return np.eye(self.basis.size)
        return orthonormaliser(self.basis.matrix(states), 1e-6)

    @cached_property
    def _bellman_rows(self) -> Rows:
        # This must not refer back to self, since a cycle would keep a gigabyte of rows alive.
        build = partial(_bellman_rows, self.basis, self.sample, self._scales)
        return Rows(build, self._scales * self.sample.rewards, self._columns)


def _bellman_rows(basis: Basis, sample: Transitions, scales: Array, indices: Array) -> Array:
    states, actions = sample.states[indices], sample.actions[indices]
    if basis.problem.horizon is None:
        rows = basis.bellman_rows(states, actions)
    else:
        following = _in_blocks(basis, basis.expected(states, actions), states, offset=1)
        rows = _matrix(basis, states) - basis.problem.discount * following
    rows *= scales[indices, None]
    return rows


def _matrix(basis: Basis, states: Array) -> Array:
    matrix = basis.matrix(states)
    return matrix if basis.problem.horizon is None else _in_blocks(basis, matrix, states, offset=0)


def _in_blocks(basis: Basis, rows: Array, states: Array, offset: int) -> Array:
    """Move each row into its date's columns. There are none after the last date."""
    blocks = np.zeros((len(rows), basis.problem.dates + 1, basis.size))
    blocks[np.arange(len(rows)), basis.problem.dates_of(states) + offset] = rows
    return blocks[:, :-1].reshape(len(rows), -1)
