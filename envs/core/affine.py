"""The affine form: a hint that makes expectations exact and cheap for stocks and queues."""

from abc import abstractmethod

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.model import Model


class AffineModel(Model):
    """A model that offers the affine form, with which expected Fourier features are exact.

    It fits a problem that never terminates, has one noise entry and moves as

        next = drift(state) + action @ action_effect + clip(noise, low, high) * noise_effect,

    where `low` and `high` depend on the state, and whose mean reward is
    `state_rewards(state) + action_rewards(action)`. `check_model` tests that against `step`. A
    subclass that has this form only for some arguments returns None from `affine_form` otherwise.

    Attributes:
        action_effect: Shape (action entries, state entries).
        noise_effect: Shape (state entries,).

    Examples:
        >>> model = gym.make("PerishableInventory-v0").unwrapped.model
        >>> state, order, demand = np.array([[5.0, 4, 3]]), np.array([[6.0]]), np.array([[7.0]])
        >>> model.affine_form().next_states(state, order, demand)
        array([[2., 3., 6.]])
    """

    action_effect: Array
    noise_effect: Array

    def affine_form(self) -> "AffineModel | None":
        """This model, if its present arguments give it the affine form."""
        return self

    @abstractmethod
    def drift(self, states: Array) -> tuple[Array, Array, Array]:
        """The drift, and the noise's lower and upper limit, at each state."""

    @abstractmethod
    def state_rewards(self, states: Array) -> Array:
        """The part of the mean reward that depends on the state."""

    @abstractmethod
    def action_rewards(self, actions: Array) -> Array:
        """The part of the mean reward that depends on the action."""

    def next_states(self, states: Array, actions: Array, noise: Array) -> Array:
        drift, low, high = self.drift(states)
        shock = np.minimum(np.maximum(noise[:, 0], low), high)
        return drift + actions @ self.action_effect + shock[:, None] * self.noise_effect

    def expected_rewards(self, states: Array, actions: Array) -> Array:
        if self.affine_form() is None:
            return super().expected_rewards(states, actions)
        return self.state_rewards(states) + self.action_rewards(actions)
