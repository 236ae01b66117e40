"""Small problems, each with one feature that a part of an agent is there for."""

import numpy as np
from gymnasium import spaces

from falp.envs.core import Array, Model

_NIGHTS = 5
_ROOMS = 12
# A stay is a row that flags the nights from its first to its last.
_FIRST, _LAST = np.triu_indices(_NIGHTS)
_NIGHTS_TAKEN = (np.arange(_NIGHTS) >= _FIRST[:, None]) & (np.arange(_NIGHTS) <= _LAST[:, None])
# Each is asked for at a low rate and at a high one.
_STAYS = np.tile(_NIGHTS_TAKEN, (2, 1))
_FARES = _STAYS.sum(axis=1) ** 0.8 * np.repeat([50, 120], len(_NIGHTS_TAKEN))


class Orchard(Model):
    """Fruit is picked into a store and sold at a falling price, though not more than is there."""

    observation_space = spaces.Box(0.0, 10.0, (1,), dtype=np.float64)
    action_space = spaces.Box(0.0, 10.0, (1,), dtype=np.float64)
    discount = 0.9

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.ones((count, 1))

    def allowed(self, states: Array, actions: Array) -> Array:
        return actions[:, 0] <= states[:, 0]

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        stored = np.minimum(0.7 * (states - actions) + 2 * noise, 10.0)
        takings = actions[:, 0] * (1 - actions[:, 0] / 8)
        return stored, takings, np.zeros(len(states), dtype=bool)


class Steering(Model):
    """A drifting position is pushed back to zero, by a control whose range is far too wide."""

    observation_space = spaces.Box(-5.0, 5.0, (1,), dtype=np.float64)
    action_space = spaces.Box(-300.0, 300.0, (1,), dtype=np.float64)
    discount = 0.9

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.full((count, 1), 2.0)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        costs = states[:, 0] ** 2 + actions[:, 0] ** 2
        moved = np.clip(states + actions + noise - 0.5, -5.0, 5.0)
        return moved, -costs, np.zeros(len(states), dtype=bool)


class Endowment(Model):
    """A share of wealth is spent, for a utility of -1 / spending^2. The rest grows at random."""

    observation_space = spaces.Box(0.0, np.inf, (1,), dtype=np.float64)
    action_space = spaces.Box(0.01, 0.3, (1,), dtype=np.float64)
    discount = 0.9

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.full((count, 1), 1e5)

    def states_at(self, unit: Array) -> Array:
        return 10 ** (4 + 2 * unit)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        spent = states * actions
        grown = (states - spent) * (0.95 + 0.25 * noise)
        return grown, -(spent[:, 0] ** -2), np.zeros(len(states), dtype=bool)


class Hotel(Model):
    """Guests ask for a stay of some nights in one week, and action 1 accepts them.

    The state is each night's free rooms, the stay that is asked for, and the date.
    """

    discount = 1.0
    horizon = 60
    observation_space = spaces.MultiDiscrete([*[_ROOMS + 1] * _NIGHTS, len(_STAYS), horizon + 1])
    action_space = spaces.Discrete(2)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        states = np.full((count, _NIGHTS + 2), float(_ROOMS))
        states[:, -2] = rng.integers(len(_STAYS), size=count)
        states[:, -1] = 0
        return states

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        rooms, dates = states[:, :-2], states[:, -1] + 1
        asked = states[:, -2].astype(int)
        booked = (actions[:, 0] == 1) & (rooms >= _STAYS[asked]).all(axis=1)
        left = rooms - booked[:, None] * _STAYS[asked]
        following = np.column_stack([left, np.floor(noise * len(_STAYS)), dates])
        return following, booked * _FARES[asked], dates >= self.horizon
