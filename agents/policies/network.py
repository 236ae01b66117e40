"""A policy whose action is a small neural network's output, kept within the limits."""

from dataclasses import dataclass

import numpy as np

from falp.agents.common.protocols import Value
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.candidates import candidate_actions
from falp.agents.storage.archive import saved
from falp.envs.core.actions import within_limits
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

LEAST_SCALE = 0.3  # an entry's unit is at least this share of its mean, if it hardly varies


@saved("action-network")
@dataclass(frozen=True, eq=False)
class ActionNetwork:
    """A linear function of the standardised state, plus one hidden layer of ReLUs."""

    centre: Array
    spread: Array
    scale: Array  # of each action entry, so that the weights have no units
    first: Array  # from the state and a constant to the hidden units
    second: Array  # from the state, a constant and the hidden units to the action

    def __call__(self, states: Array) -> Array:
        return self.features(states) @ self.second * self.scale

    def features(self, states: Array) -> Array:
        """What `second` multiplies."""
        size = len(self.centre)
        features = np.empty((len(states), len(self.second)))
        features[:, :size], features[:, size] = (states - self.centre) / self.spread, 1.0
        np.maximum(features[:, : size + 1] @ self.first, 0.0, out=features[:, size + 1 :])
        return features

    def in_units(self, centre: Array, spread: Array, scale: Array) -> "ActionNetwork":
        """The same function, with its inputs and outputs standardised anew."""
        inputs = np.diag(np.append(spread / self.spread, 1.0))
        inputs[-1, :-1] = (centre - self.centre) / self.spread
        first = inputs @ self.first
        lengths = np.linalg.norm(first, axis=0) + 1e-300
        linear, hidden = np.split(self.second * self.scale / scale, [len(inputs)])
        second = np.vstack([inputs @ linear, hidden * lengths[:, None]])
        return ActionNetwork(centre, spread, scale, first / lengths, second)


def state_units(states: Array) -> tuple[Array, Array]:
    """A centre and a spread for each entry."""
    spread = np.maximum(states.std(axis=0), LEAST_SCALE * np.abs(states).mean(axis=0))
    return states.mean(axis=0), np.where(spread > 0, spread, 1.0)


@saved("network-policy")
@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """`value` is the policy's own value function. It gives the scores, but not the actions."""

    problem: Problem
    network: ActionNetwork
    value: Value

    @property
    def actions(self) -> Array:
        return candidate_actions(self.problem)

    def decide(self, states: Array) -> Array:
        # Rounding to a fine lattice hides the last-digit differences between batch sizes.
        unit = 2.0 ** np.floor(np.log2(self.network.scale / 4096))
        wanted = self.problem.action_rows.nearest(np.rint(self.network(states) / unit) * unit)
        return within_limits(self.problem, states, wanted)

    def scores(self, states: Array) -> Array:
        return Bellman(self.problem, self.value, self.actions).scores(states)
