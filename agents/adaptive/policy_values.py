"""A policy's value function from its Bellman equation at given states, with exact expectations."""

import numpy as np

from falp.agents.common.numerics import in_chunks, mean_products
from falp.agents.features.basis import Basis
from falp.agents.lp.row_generation import orthonormaliser
from falp.agents.policies.values import LinearValue
from falp.envs.core.checks import Array

_CUTOFF = 1e-6
_RIDGE = 1e-9  # keeps the weights of faint directions from running wild beyond the states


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
