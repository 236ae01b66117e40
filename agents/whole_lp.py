"""The approximate LP with all its weights at once (sections 3.2, 4.2 and 5).

    minimise    the mean of V over the relevance states
    subject to  V(s) - discount * E V(s') >= r(s, a)    at each sampled pair
                V(s) <= previous V(s) + slack           at each sampled state, if guided

This is the paper's LP with rewards in place of costs. With a horizon it is the joint LP, in
which each date has its own block of columns.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from falp.agents.basis import Basis
from falp.agents.lookahead import Greedy, candidate_actions
from falp.agents.lp.row_generation import orthonormaliser, solve_tall
from falp.agents.lp.rows import Rows
from falp.agents.numerics import rms
from falp.agents.sampling import by_date
from falp.agents.transitions import Transitions
from falp.agents.values import LinearValue, dates_of
from falp.envs.checks import Array

GUIDING_SLACK = 1e-3


@dataclass(eq=False)
class Solved:
    """An LP's greedy policy, its guiding duals, and the fields of its record."""

    policy: Greedy
    guided_states: Array
    guiding_duals: Array
    tight: list[Array]
    fields: dict[str, Any]


def padded_weights(value: LinearValue, basis: Basis) -> Array:
    """`value`'s weights for a basis that extends its own."""
    return np.pad(value.weights, ((0, 0), (0, basis.size - value.basis.size)))


@dataclass(eq=False)
class WholeLP:
    basis: Basis
    sample: Transitions
    solver: str | None

    def solve(self, relevance: Array, guide: LinearValue | None = None, start: Any = ()) -> Solved:
        model, states = self.basis.model, self.sample.states
        sums = [
            _matrix(self.basis, relevance[i : i + 1024]).sum(0)
            for i in range(0, len(relevance), 1024)
        ]
        objective = np.sum(sums, axis=0) / len(relevance)
        blocks, origin, slack = [self._bellman], None, None
        if guide is not None:
            origin, previous = padded_weights(guide, self.basis).ravel(), guide(states)
            slack = GUIDING_SLACK * rms(previous) + self._lift(origin)
            blocks.append(
                Rows(lambda i: -_matrix(self.basis, states[i]), -previous - slack, len(origin))
            )
        solver, transform = self.solver, None
        if model.horizon is not None:
            # Orthonormalising each date apart keeps the joint LP sparse, which suits Clarabel.
            layers = by_date(model, states, self.basis.size)
            transform = block_diag(*(self._directions(layer) for layer in layers))
            solver = solver or "CLARABEL"
        solution = solve_tall(objective, blocks, solver, origin, start, transform)
        if solution.at_box:
            warnings.warn(
                f"{len(states):,} constraints do not pin down {len(objective):,} weights, so the "
                "policy may be poor. Raise n_constraints or lower n_features.",
                RuntimeWarning,
                stacklevel=2,
            )
        value = LinearValue(self.basis, solution.weights.reshape(-1, self.basis.size))
        duals = solution.duals[1] if guide is not None else np.empty(0)
        binding = np.flatnonzero(duals > 1e-12)
        fields = {
            "objective": float(objective @ solution.weights),
            "solver": solution.solver,
            "violation": solution.violation,
            "guiding_slack": slack,
        }
        policy = Greedy(model, value, candidate_actions(model))
        return Solved(policy, states[binding], duals[binding], solution.tight, fields)

    def _directions(self, states: Array) -> Array:
        if not len(states):
            return np.eye(self.basis.size)
        return orthonormaliser(self.basis.matrix(states), 1e-6)

    def _lift(self, weights: Array) -> float:
        """The constant that makes these weights feasible, which is zero on their own sample."""
        model = self.basis.model
        shortfall = max(float(self._bellman.violations(weights, everywhere=True).max()), 0.0)
        return shortfall * model.effective_horizon

    @cached_property
    def _bellman(self) -> Rows:
        columns = self.basis.size * (self.basis.model.horizon or 1)
        # No reference back to self: a cycle would keep a gigabyte of rows alive after use.
        build = partial(_bellman_rows, self.basis, self.sample)
        return Rows(build, self.sample.rewards, columns)


def _bellman_rows(basis: Basis, sample: Transitions, indices: Array) -> Array:
    states, actions = sample.states[indices], sample.actions[indices]
    if basis.model.horizon is None:
        return basis.bellman_rows(states, actions)
    following = _in_blocks(basis, basis.expected(states, actions), states, offset=1)
    return _matrix(basis, states) - basis.model.discount * following


def _matrix(basis: Basis, states: Array) -> Array:
    matrix = basis.matrix(states)
    return matrix if basis.model.horizon is None else _in_blocks(basis, matrix, states, offset=0)


def _in_blocks(basis: Basis, rows: Array, states: Array, offset: int) -> Array:
    """Move each row into its date's columns. There are none after the last date."""
    blocks = np.zeros((len(rows), (basis.model.horizon or 1) + 1, basis.size))
    blocks[np.arange(len(rows)), dates_of(basis.model, states) + offset] = rows
    return blocks[:, :-1].reshape(len(rows), -1)
