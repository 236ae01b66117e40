"""What may follow a state and an action, as weighted cases over which to take an expectation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.noise import NoiseCases

StepFunction = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


class Outcomes(NamedTuple):
    """What may follow each of `n` state-action pairs, as `m` weighted cases."""

    states: Array  # (n, m, state entries)
    rewards: Array  # (n, m)
    terminated: Array  # (n, m)
    weights: Array  # (n, m), each row summing to one

    @property
    def mean_rewards(self) -> Array:
        return (self.rewards * self.weights).sum(axis=1)

    def next_values(self, value: Callable[[Array], Array]) -> Array:
        """The value of each case's next state, which is zero where the episode ends."""
        live = ~self.terminated & (self.weights > 0)
        if live.size and live.all():
            return value(self.states.reshape(live.size, -1)).reshape(live.shape)
        values = np.zeros(live.shape)
        if live.any():
            values[live] = value(self.states[live])
        return values

    def mean_value(self, value: Callable[[Array], Array]) -> Array:
        return np.einsum("ij,ij->i", self.next_values(value), self.weights)


class Expectation(NamedTuple):
    """A way to list `size` outcomes for each state-action pair."""

    outcomes: Callable[[Array, Array], Outcomes]
    size: int

    @classmethod
    def over(cls, step: StepFunction, cases: NoiseCases) -> "Expectation":
        noise, weights = cases
        return cls(partial(stepped_outcomes, step, noise=noise, weights=weights), len(weights))


def stepped_outcomes(
    step: StepFunction, states: Array, actions: Array, noise: Array, weights: Array | None = None
) -> Outcomes:
    """Step each pair under every row of `noise`. Without `weights`, rows are equally likely.

    All pairs share noise of shape (cases, entries). With (pairs, cases, entries), each has its own.
    """
    n, (m, width) = len(states), noise.shape[-2:]
    rows = np.tile(noise, (n, 1)) if noise.ndim == 2 else noise.reshape(n * m, width)
    following, rewards, terminated = step(
        np.repeat(states, m, axis=0), np.repeat(actions, m, axis=0), rows
    )
    return Outcomes(
        following.reshape(n, m, states.shape[1]),
        rewards.reshape(n, m),
        terminated.reshape(n, m),
        np.broadcast_to(1 / m if weights is None else weights, (n, m)),
    )
