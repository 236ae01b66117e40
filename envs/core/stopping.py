"""The stopping part of a problem, for models that set `stop_action`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from falp.envs.core.model import Model, checked_step
from falp.envs.core.noise import Outcomes, stepped_outcomes
from falp.utils.checks import Array


@dataclass(frozen=True, eq=False)
class Stopping:
    """One of two actions ends the episode for a sure payoff, and the other waits for nothing.

    These methods suit any model. The option has its own, with less sampling noise.
    """

    model: Model
    action: int
    constrained: bool  # whether `allowed` may forbid stopping
    knows_payoffs: bool  # whether `expected_rewards` gives them, more cheaply than `step`
    thread_safe: bool = False  # True only if no code of the user's is called

    def stop_actions(self, states: Array) -> Array:
        return np.full((len(states), 1), float(self.action))

    def wait_actions(self, states: Array) -> Array:
        return 1 - self.stop_actions(states)

    def can_stop(self, states: Array) -> Array:
        works = self.model.may_stop(states)
        if self.constrained:
            return works & self.model.allowed(states, self.stop_actions(states))
        return works

    def payoffs(self, states: Array) -> Array:
        """What stopping pays, which is zero where it does not work."""
        if not self.constrained:
            return self._sure_rewards(states)
        payoffs, works = np.zeros(len(states)), self.can_stop(states)
        payoffs[works] = self._sure_rewards(states[works])
        return payoffs

    def after_waiting(self, states: Array, noise: Array) -> Outcomes:
        return stepped_outcomes(
            partial(checked_step, self.model), states, self.wait_actions(states), noise
        )

    def even_noise(self, points: Array) -> Array:
        """The noise for Sobol points, which are spread most evenly in their first entries."""
        return self.model.noise(points)

    def control_variate(
        self, value: Callable[[Array], Array], states: Array, outcomes: Outcomes
    ) -> Array:
        """A term of mean zero that cancels sampling noise in the mean value of random outcomes."""
        return np.zeros(len(states))

    def _sure_rewards(self, states: Array) -> Array:
        model, actions = self.model, self.stop_actions(states)
        if self.knows_payoffs:
            return model.expected_rewards(states, actions)
        any_noise = model.noise(np.full((len(states), model.noise_dim), 0.5))
        return np.asarray(checked_step(model, states, actions, any_noise)[1], dtype=float)
