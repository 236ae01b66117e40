"""The model protocol: a problem's dynamics, written once, as batched functions.

It holds only what a user writes. What follows from that is worked out in `problem.py`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.core.noise import default_quadrature, draw_listed, listed_noise, stepped_outcomes
from falp.envs.core.spaces import SpaceRows
from falp.utils.checks import Array


class Model(ABC):
    """A Markov decision problem with rewards to maximise.

    States and actions are float arrays with one row each, also for discrete spaces.
    A subclass sets the first three attributes and writes `initial_states` and `step`.
    The rest is optional.

    Attributes:
        observation_space: Holds every reachable state. An observation is the state.
        action_space: A flat `Box`, a `Discrete` or a `MultiDiscrete`.
        discount: The discount factor of one step. It may be 1 if episodes end.
        noise_dim: Uniform numbers that one step needs; 0 if it is deterministic.
        horizon: The number of decision dates, or None. With a horizon, the last state entry is
            the date, counted from 0, and `step` terminates at the last one.
        exchangeable: State entries whose order has no effect on value.
        shared_units: All state entries measure the same thing, so features scale them alike.
        stop_action: Marks a stopping problem: this one of two actions ends the episode for a
            sure reward of at least zero, and the other pays nothing.
        successors: How many draws of the noise stand in for an expectation.
        batched: False if `step` loops in Python, which makes the default samples smaller.
        state_names: A name for each entry of the state, for tables and axes.
        action_names: A name for each entry of the action. A `Discrete` action may instead have one
            for each of its values, and so may a `Discrete` state.

    Examples:
        A machine wears out at random, and renewing it costs 5.

        >>> class Machine(falp.Model):
        ...     observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)
        ...     discount = 0.9
        ...
        ...     def initial_states(self, count, rng):
        ...         return np.zeros((count, 1))
        ...
        ...     def step(self, states, actions, noise):
        ...         wear = states * (actions == 0)
        ...         costs = wear[:, 0] ** 2 + 5 * actions[:, 0]
        ...         return np.minimum(wear + (noise < 0.5), 4), -costs, np.zeros(len(wear), bool)
        >>> falp.FALP().fit(Machine()).predict([0, 1, 2, 3, 4])[0]
        array([0, 0, 1, 1, 1])
    """

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    discount: float
    noise_dim: int = 1
    horizon: int | None = None
    exchangeable: tuple[int, ...] = ()
    shared_units: bool = False
    stop_action: int | None = None
    successors: int = 32
    batched: bool = True
    state_names: Sequence[str] | None = None
    action_names: Sequence[str] | None = None

    @abstractmethod
    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        """`count` starting states."""

    @abstractmethod
    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Next states, rewards and terminated flags. The arguments must be left unchanged."""

    def noise(self, uniform: Array) -> Array:
        """Turn rows of `noise_dim` uniform numbers into the rows of noise that `step` takes.

        The default draws from `noise_cases` if there are any, and otherwise changes nothing.
        """
        return draw_listed(listed_noise(self.noise_dim, self.noise_cases()), uniform)

    def noise_cases(self) -> tuple[Array, Array] | None:
        """Every row of noise and its probability, if they can be listed.

        Environments then draw from this list. A `noise` of your own must agree with it.
        """
        return None

    def allowed(self, states: Array, actions: Array) -> Array:
        """Whether each action may be taken in its state. Every state must allow one."""
        return np.ones(len(states), dtype=bool)

    def promising(self, states: Array, actions: Array) -> Array:
        """Which allowed actions an exact solver must try. Leaving out only those that cannot be
        best can make an endless problem finite. No bound relies on it."""
        return self.allowed(states, actions)

    def states_at(self, unit: Array) -> Array:
        """Map the unit cube onto the reachable states. The default is the observation space."""
        states = SpaceRows(self.observation_space, "observation").from_unit(unit)
        if self.horizon is not None:
            states[:, -1] = np.minimum(np.floor(unit[:, -1] * self.horizon), self.horizon - 1)
        return states

    def sample_states(self, count: int, rng: np.random.Generator) -> Array:
        """States spread evenly over the reachable set. The default uses `states_at`."""
        size = SpaceRows(self.observation_space, "observation", nested=True).size
        return self.states_at(rng.random((count, size)))

    def initial_distribution(self) -> tuple[Array, Array] | None:
        """Every starting state and its probability, if they can be listed."""
        return None

    def is_terminal(self, states: Array) -> Array:
        """Which states are worth zero because nothing more can be earned from them."""
        return np.zeros(len(states), dtype=bool)

    def may_stop(self, states: Array) -> Array:
        """Where `stop_action` works. Elsewhere it continues, like the other action."""
        return np.ones(len(states), dtype=bool)

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """Rows of noise and their weights: a short list of cases whole, or else `count` points."""
        listed = listed_noise(self.noise_dim, self.noise_cases())
        return default_quadrature(self.noise, self.noise_dim, listed, count)

    def expected_rewards(self, states: Array, actions: Array) -> Array:
        """The mean reward of each pair. The default averages `step` over the `quadrature`."""
        noise, weights = self.quadrature(self.successors)
        return stepped_outcomes(self.step, states, actions, noise, weights).mean_rewards

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        """What environments, `simulate` and `compare` report of a step: a value for each row."""
        return {}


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


def checked_step(
    model: Model, states: Array, actions: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """`model.step`, refused if a result is not finite. Every agent steps through this."""
    following, rewards, terminated = model.step(states, actions, noise)
    if not math.isfinite(rewards.sum() + following.sum()):  # far quicker than a test of each entry
        sound = np.isfinite(rewards) & (terminated | np.isfinite(following).all(axis=1))
        if not sound[row := sound.argmin()]:
            raise ValueError(
                f"{type(model).__name__}.step gave the reward {rewards[row]} and the next state "
                f"{following[row]}, for the state {states[row]} and the action {actions[row]}. "
                "Both must be finite: correct step, or forbid the action through allowed."
            )
    return following, rewards, terminated


def is_falps_own(model: Model) -> bool:
    """Whether it is one of falp's models, whose hints are tested once and for all."""
    return type(model).__module__.startswith("falp.")
