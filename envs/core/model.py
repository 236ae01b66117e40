"""The model protocol: a problem's dynamics, written once, as batched functions."""

from abc import ABC, abstractmethod
from dataclasses import fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from falp.envs.core.checks import Array
from falp.envs.core.points import even_points, fine_points, uniforms
from falp.envs.core.spaces import SpaceRows

_CHEAP_CASES = 128  # up to here, exact expectations cost little more than sampled ones
_SCANNED_DRAWS, _MAX_SCANNED_NOISE = 16_384, 16


class Outcomes(NamedTuple):
    """What may follow each of `n` state-action pairs, as `m` weighted cases."""

    states: Array  # (n, m, state entries)
    rewards: Array  # (n, m)
    terminated: Array  # (n, m)
    weights: Array  # (n, m), each row summing to one

    @property
    def mean_rewards(self) -> Array:
        return (self.rewards * self.weights).sum(axis=1)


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

    Example:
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
    learned: bool = False  # set by models that are estimated from steps, and so prove nothing
    start_draws: int | None = None  # set by adapters that know their starts only from a sample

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
        if self.noise_dim == 0 or self.listed_noise is None:
            return uniform
        rows, chances = self.listed_noise
        return rows[np.searchsorted(np.cumsum(chances[:-1]), uniform[:, 0])]

    def noise_cases(self) -> tuple[Array, Array] | None:
        """Every row of noise and its probability, if they can be listed."""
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
        states = self.state_rows.from_unit(unit)
        if self.horizon is not None:
            states[:, -1] = np.minimum(np.floor(unit[:, -1] * self.horizon), self.horizon - 1)
        return states

    def sample_states(self, count: int, rng: np.random.Generator) -> Array:
        """States spread evenly over the reachable set."""
        return self.states_at(rng.random((count, self.state_rows.size)))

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
        cases = self.listed_noise or self._few_cases()
        if cases is not None and len(cases[1]) <= max(count, _CHEAP_CASES):
            return cases
        return self.noise(even_points(count, self.noise_dim)), np.full(count, 1 / count)

    def outcomes(self, states: Array, actions: Array, count: int) -> Outcomes:
        """The result of each pair under each row of the quadrature."""
        return self.outcomes_under(states, actions, *self._quadrature(count))

    def all_outcomes(self, states: Array, actions: Array) -> Outcomes:
        """Every result of each pair, with its true probability. It needs `exact_outcomes`."""
        assert self.listed_noise is not None
        return stepped_outcomes(self, states, actions, *self.listed_noise)

    def outcome_count(self, count: int) -> int:
        """How many cases `outcomes` gives when it is asked for `count`."""
        return len(self._quadrature(count)[1])

    def outcomes_under(
        self, states: Array, actions: Array, noise: Array, weights: Array | None = None
    ) -> Outcomes:
        """As `stepped_outcomes`, which a subclass may know a faster way to."""
        return stepped_outcomes(self, states, actions, noise, weights)

    def expected_rewards(self, states: Array, actions: Array) -> Array:
        """The mean reward of each pair."""
        return self.outcomes(states, actions, self.successors).mean_rewards

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        """What an environment reports about a step, one value for each row."""
        return {}

    def parameters(self) -> dict[str, Any]:
        """The arguments that rebuild a built-in model from a saved file."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def draw_noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.noise(uniforms(rng, (count, self.noise_dim)))

    @property
    def exact_outcomes(self) -> bool:
        """Whether `all_outcomes` can list every case."""
        return self.listed_noise is not None

    @property
    def case_count(self) -> int:
        """How many cases `all_outcomes` gives."""
        return self.outcome_count(1) if self.listed_noise is None else len(self.listed_noise[1])

    @property
    def states_repeat(self) -> bool:
        """Whether the same states come up again and again, as whole-number ones do."""
        finite = self.exact_outcomes and self.action_rows.integer and self.noise_dim > 0
        return self.state_rows.integer or finite

    @property
    def restricts_actions(self) -> bool:
        return overrides(self, "allowed")

    @property
    def effective_horizon(self) -> float:
        """The discounted return of a reward of one at every step."""
        if self.horizon is None:
            return 1 / (1 - self.discount) if self.discount < 1 else np.inf
        return float(np.sum(self.discount ** np.arange(self.horizon)))

    @cached_property
    def listed_noise(self) -> tuple[Array, Array] | None:
        """The rows of noise that can occur, and their probabilities, if the noise is finite."""
        if self.noise_dim == 0:
            return np.empty((1, 0)), np.ones(1)
        if (cases := self.noise_cases()) is None:
            return None
        rows, chances = (np.asarray(part, dtype=float) for part in cases)
        return rows.reshape(len(chances), -1)[chances > 0], chances[chances > 0] / chances.sum()

    @cached_property
    def state_rows(self) -> SpaceRows:
        return SpaceRows(self.observation_space, "observation")

    @cached_property
    def action_rows(self) -> SpaceRows:
        return SpaceRows(self.action_space, "action")

    def forget_derived(self) -> None:
        """Drop what was worked out from the attributes, which may have been edited since."""
        for name in ("listed_noise", "state_rows", "action_rows", "_quadratures"):
            vars(self).pop(name, None)

    def _few_cases(self) -> tuple[Array, Array] | None:
        """Noise that is not listed, but takes few values, with their observed frequencies."""
        if self.noise_dim > _MAX_SCANNED_NOISE:
            return None
        drawn = self.noise(even_points(_SCANNED_DRAWS, self.noise_dim))
        if drawn.ndim != 2 or len(np.unique(drawn[:, 0])) > _CHEAP_CASES:
            return None
        rows, counts = np.unique(drawn, axis=0, return_counts=True)
        return rows, counts / _SCANNED_DRAWS

    def _quadrature(self, count: int) -> tuple[Array, Array]:
        if count not in self._quadratures:
            self._quadratures[count] = self.quadrature(count)
        return self._quadratures[count]

    @cached_property
    def _quadratures(self) -> dict[int, tuple[Array, Array]]:
        return {}


def stepped_outcomes(
    model: Model, states: Array, actions: Array, noise: Array, weights: Array | None = None
) -> Outcomes:
    """Each pair's result by `step`, under rows of noise that all share or that each has its own of.

    Without `weights` the rows are equally likely.
    """
    n, (m, width) = len(states), noise.shape[-2:]
    rows = np.tile(noise, (n, 1)) if noise.ndim == 2 else noise.reshape(n * m, width)
    following, rewards, terminated = model.step(
        np.repeat(states, m, axis=0), np.repeat(actions, m, axis=0), rows
    )
    return Outcomes(
        following.reshape(n, m, states.shape[1]),
        rewards.reshape(n, m),
        terminated.reshape(n, m),
        np.broadcast_to(1 / m if weights is None else weights, (n, m)),
    )


def fine_quadrature(model: Model, count: int) -> tuple[Array, Array]:
    """Rows of noise and weights that owe nothing to `quadrature`, to test it against."""
    if model.listed_noise is not None:
        return model.listed_noise
    points, weights = fine_points(count, model.noise_dim)
    rows, which = np.unique(model.noise(points), axis=0, return_inverse=True)
    return rows, np.bincount(which.ravel(), weights)


def overrides(model: Model, method: str) -> bool:
    """Whether the model has its own version of one of `Model`'s methods."""
    own = getattr(model, method)
    return getattr(own, "__func__", own) is not getattr(Model, method)


def dates_of(model: Model, states: Array) -> Array:
    """Each state's date, which is 0 throughout for a problem with no horizon."""
    if model.horizon is None:
        return np.zeros(len(states), dtype=int)
    return np.minimum(np.rint(states[:, -1]).astype(int), model.horizon - 1)


def pair_count(model: Model) -> float:
    """The number of state-action pairs, infinite unless both spaces are discrete."""
    return model.state_rows.count * model.action_rows.count
