"""Value functions: callables from rows of states to discounted returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from falp.agents.features.basis import Basis
from falp.agents.runtime.numerics import in_chunks, mean_products, orthonormaliser
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem

_CUTOFF = 1e-6
_RIDGE = 1e-9  # keeps the weights of faint directions from running wild beyond the states


@saved("linear-value")
@dataclass(frozen=True, eq=False)
class LinearValue:
    """A weighted sum of features, with a row of weights for each date, or one row for all."""

    basis: Basis
    weights: Array

    def __post_init__(self) -> None:
        self.weights.flags.writeable = False  # policies keep tables that are derived from them

    @classmethod
    def by_date(cls, values: Sequence["LinearValue"]) -> "LinearValue":
        """One function from those of single dates, which share a basis."""
        return cls(values[0].basis, np.vstack([value.weights for value in values]))

    def __call__(self, states: Array) -> Array:
        problem = self.basis.problem
        dates = np.minimum(problem.dates_of(states), len(self.weights) - 1)
        if len(dates) and (dates == dates[0]).all():
            if not (weights := self.weights[dates[0]]).any():  # nothing follows a last date
                return np.zeros(len(states))
            values = self.basis.combine(states, weights)
        else:
            values = np.empty(len(states))
            for date in np.unique(dates):
                at = dates == date
                values[at] = self.basis.combine(states[at], self.weights[date])
        values[problem.model.is_terminal(states)] = 0.0
        return values


@saved("value-table")
@dataclass(frozen=True, eq=False)
class ValueTable:
    """A value for each member of a discrete space, as exact agents of format version 1 hold."""

    problem: Problem
    values: Array

    def __call__(self, states: Array) -> Array:
        return self.values[self.problem.state_rows.index(states)]


@saved("zero-value")
@dataclass(frozen=True)
class ZeroValue:
    """Stands in for a value function that has not been fitted."""

    def __call__(self, states: Array) -> Array:
        return np.zeros(len(states))


class PolicyEvaluator:
    """It holds the features at `states`, so that several policies can be evaluated there."""

    def __init__(self, basis: Basis, states: Array, weights: Array | None = None) -> None:
        self.basis, self.states = basis, states
        self._scales = (
            np.ones(len(states)) if weights is None else np.sqrt(weights / weights.mean())
        )
        self._matrix = basis.matrix(states) * self._scales[:, None]
        self._transform = orthonormaliser(self._matrix, _CUTOFF)

    def temporal_difference(self, actions: Array) -> LinearValue:
        """Least-squares temporal differences: the most accurate, if the states are the policy's."""
        rows, rewards = self._equations(actions)
        return self._solved(self._matrix, rows, rewards, _RIDGE)

    def least_residual(self, actions: Array) -> LinearValue:
        """Bellman residual minimisation: stable whatever the states."""
        rows, rewards = self._equations(actions)
        return self._solved(rows, rows, rewards, _RIDGE / self.basis.problem.effective_horizon)

    def _equations(self, actions: Array) -> tuple[Array, Array]:
        problem = self.basis.problem
        rows = self.basis.expected(self.states, actions)
        rows *= -problem.discount * self._scales[:, None]
        rows += self._matrix
        return rows, in_chunks(problem.mean_rewards, 4096, self.states, actions) * self._scales

    def _solved(self, tests: Array, rows: Array, rewards: Array, ridge: float) -> LinearValue:
        transform = self._transform
        system = transform.T @ mean_products(tests, rows) @ transform
        system += ridge * transform[1:].T @ transform[1:]
        solution = np.linalg.solve(system, rewards @ tests @ transform / len(rows))
        return LinearValue(self.basis, (transform @ solution)[None])
