"""A policy with noise on its actions, to reach the states around those that it visits."""

import numpy as np

from falp.agents.common.protocols import Policy
from falp.envs.core.actions import within_limits
from falp.envs.core.checks import Array

_SIZE_SPREAD = 0.7  # of the noise's logarithm: a few much larger errors show the way back
_MOST_SCALE = 1 / 4  # of the action's range


class NoisyPolicy:
    """The noise is `size` times a `scale`, which follows the deviation of the policy's actions."""

    def __init__(
        self, policy: Policy, rng: np.random.Generator, size: float, least_share: float = 1e-3
    ) -> None:
        self._policy, self._rng, rows = policy, rng, policy.problem.action_rows
        self._size, span = size, rows.high - rows.low
        # Noise on a whole number has no effect until it is large enough to change the number.
        self._least = np.maximum(least_share * span, 1.5 * rows.integer * np.minimum(span / 3, 1))
        self._most = np.maximum(_MOST_SCALE * span, self._least)
        self.scale = self._least

    def __call__(self, states: Array) -> Array:
        actions = self._policy.decide(states)
        spread = np.maximum(actions.std(axis=0), 0.1 * np.abs(actions).mean(axis=0))
        self.scale = 0.8 * self.scale + 0.2 * np.clip(spread, self._least, self._most)
        sizes = self._rng.lognormal(0.0, _SIZE_SPREAD, (len(states), 1))
        return self.perturbed(states, actions, self._size * sizes)

    def perturbed(self, states: Array, actions: Array, size: Array | float) -> Array:
        problem, noise = self._policy.problem, self.scale * self._rng.normal(size=actions.shape)
        return within_limits(problem, states, problem.action_rows.nearest(actions + size * noise))
