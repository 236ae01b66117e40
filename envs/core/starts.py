"""What is known of where a problem starts."""

import math
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from falp.utils.checks import Array

SLOW_DRAWS = 5000  # starts that are sampled where each takes a Python call


class Starts(NamedTuple):
    """Distinct states and their weights: probabilities, or the shares of `draws` random starts."""

    states: Array
    weights: Array
    draws: int | None

    @classmethod
    def counted(cls, drawn: Array, random: bool) -> "Starts":
        states, counts = np.unique(drawn, axis=0, return_counts=True)
        return cls(states, counts / len(drawn), len(drawn) if random or len(states) > 1 else None)

    def mean(self, values: Array) -> tuple[float, float]:
        """The mean of a value for each state, and its standard error."""
        mean = float(self.weights @ values)
        variance = float(self.weights @ (values - mean) ** 2)
        return mean, 0.0 if self.draws is None else math.sqrt(variance / (self.draws - 1))


def sampled_starts(
    initial_states: Callable[[int, np.random.Generator], Array],
    rng: np.random.Generator,
    draws: int,
) -> Starts:
    """The one start, if finding it takes no random number, and otherwise a sample."""
    before = random_state(rng)
    starts = Starts.counted(np.asarray(initial_states(1000, rng), dtype=float), False)
    if starts.draws is None and random_state(rng) == before:
        return starts
    return Starts.counted(np.asarray(initial_states(draws, rng), dtype=float), True)


def observed_starts(env: gym.Env[Any, Any], draws: int = SLOW_DRAWS) -> Starts:
    """The starts of an environment that may be reset freely."""

    def resets(count: int) -> Array:
        starts = [np.array(env.reset()[0], dtype=float) for _ in range(count)]
        return np.reshape(starts, (count, -1))

    env.np_random = np.random.default_rng(0)
    env.reset(seed=0)
    before = random_state(env.np_random)
    starts = Starts.counted(resets(200), False)
    if starts.draws is None and random_state(env.np_random) == before:
        return starts
    return Starts.counted(resets(draws), True)


def random_state(*generators: np.random.Generator) -> tuple[object, ...]:
    """It changes whenever one of these generators, NumPy's global one or Python's is used.

    Comparing some code's results could not show that, since a rare draw may never change them.
    """
    _, key, *position = np.random.get_state()  # noqa: NPY002
    own = [repr(generator.bit_generator.state) for generator in generators]
    return *own, np.asarray(key).tobytes(), *position, random.getstate()
