"""The approximate LP with all its weights at once.

With a horizon this is the paper's joint LP, in which each date has its own block of columns.
"""

import math
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from falp.agents.common.fit import Iterate, Measures
from falp.agents.common.numerics import rms
from falp.agents.common.transitions import Transitions
from falp.agents.features.basis import Basis
from falp.agents.lp.program import BINDING, GUIDING_SLACK, ApproximateLP, Guidance, Solution
from falp.agents.lp.row_generation import orthonormaliser, solve_tall
from falp.agents.lp.rows import Rows
from falp.agents.lp.smoothed import VIOLATED_SHARE, solve_smoothed
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.states import by_date
from falp.envs.core import notices
from falp.envs.core.checks import Array

_ROWS_FOR_DIRECTIONS = 20_000


class WholeLP(ApproximateLP):
    def solve(self, relevance: Array, near: Solution | None = None) -> Solution:
        problem, states = self.basis.problem, self.sample.states
        objective, smoothed = self._mean_row(relevance), problem.estimated and not self.exact
        blocks, origin, slack = [self._bellman_rows], None, None
        if self.guide is not None:
            origin, previous = self.guide.weights.ravel(), self.guide(states)
            shortfalls = self._bellman_rows.violations(origin, everywhere=True)
            # The previous values may violate new rows. Raised by `lift` they meet them all.
            worst = np.quantile(shortfalls, 1 - VIOLATED_SHARE) if smoothed else shortfalls.max()
            lift = max(float(worst), 0.0) * problem.effective_horizon
            slack = GUIDING_SLACK * rms(previous) + lift
            blocks.append(self._guiding_rows(previous + slack))
        solver, transform = self.solver, None
        if self.exact:
            transform = block_diag(*[self.own_weights] * problem.dates)
        elif problem.horizon is not None:
            # Orthonormalising each date apart keeps the joint LP sparse, which suits Clarabel.
            layers = by_date(problem, states, self.basis.size)
            transform = block_diag(*(self._directions(layer) for layer in layers))
            solver = solver or "CLARABEL"
        elif self.cutoff is not None and not smoothed:
            every = np.arange(0, len(states), math.ceil(len(states) / _ROWS_FOR_DIRECTIONS))
            transform = orthonormaliser(self._bellman_rows.take(every), self.cutoff)
        start = [rows[rows < len(states)] for rows in near.state.tight] if near else []
        if origin is not None and start:  # and from the rows that the previous values violate most
            start[0] = np.union1d(start[0], np.argsort(-shortfalls)[: 2 * len(origin)])
        if smoothed:
            solution = solve_smoothed(objective, blocks, solver, problem.effective_horizon)
        else:
            solution = solve_tall(objective, blocks, solver, origin, start, transform, self.exact)
        if solution.at_box:
            notices.warn(
                f"{len(states):,} constraints do not pin down {len(objective):,} weights, so the "
                "policy may be poor. Raise n_constraints or lower n_features.",
                RuntimeWarning,
                stacklevel=2,
            )
        duals = np.empty(0) if self.guide is None else solution.duals[1]
        binding = np.flatnonzero(duals > BINDING)
        return Iterate(
            Greedy.of(LinearValue(self.basis, solution.weights.reshape(-1, self.basis.size))),
            Guidance(solution.tight, states[binding], duals[binding]),
            Measures(
                n_features=self.basis.size - 1,
                objective=float(objective @ solution.weights),
                solver=solution.solver,
                violation=solution.violation,
                guiding_slack=slack,
            ),
        )

    def _mean_row(self, states: Array) -> Array:
        parts = np.array_split(states, len(states) // 1024 + 1)
        return np.sum([_matrix(self.basis, part).sum(0) for part in parts], axis=0) / len(states)

    def _guiding_rows(self, ceilings: Array) -> Rows:
        basis, states = self.basis, self.sample.states
        return Rows(lambda rows: -_matrix(basis, states[rows]), -ceilings, self._columns)

    @property
    def _columns(self) -> int:
        return self.basis.size * self.basis.problem.dates

    def _directions(self, states: Array) -> Array:
        if not len(states):
            return np.eye(self.basis.size)
        return orthonormaliser(self.basis.matrix(states), 1e-6)

    @cached_property
    def _bellman_rows(self) -> Rows:
        # No reference back to self: a cycle would keep a gigabyte of rows alive after use.
        build = partial(_bellman_rows, self.basis, self.sample)
        return Rows(build, self.sample.rewards, self._columns)


def _bellman_rows(basis: Basis, sample: Transitions, indices: Array) -> Array:
    states, actions = sample.states[indices], sample.actions[indices]
    if basis.problem.horizon is None:
        return basis.bellman_rows(states, actions)
    following = _in_blocks(basis, basis.expected(states, actions), states, offset=1)
    return _matrix(basis, states) - basis.problem.discount * following


def _matrix(basis: Basis, states: Array) -> Array:
    matrix = basis.matrix(states)
    return matrix if basis.problem.horizon is None else _in_blocks(basis, matrix, states, offset=0)


def _in_blocks(basis: Basis, rows: Array, states: Array, offset: int) -> Array:
    """Move each row into its date's columns. There are none after the last date."""
    blocks = np.zeros((len(rows), basis.problem.dates + 1, basis.size))
    blocks[np.arange(len(rows)), basis.problem.dates_of(states) + offset] = rows
    return blocks[:, :-1].reshape(len(rows), -1)
