"""A step's noise, and expectations over it: exact if it is finite, and otherwise a quadrature."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from falp.utils.checks import Array

NoiseCases = tuple[Array, Array]  # rows of noise, and their probabilities

_CHEAP_CASES = 128  # up to here, exact expectations cost little more than sampled ones
_SCANNED_DRAWS, _MAX_SCANNED_ENTRIES = 16_384, 16
StepFunction = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


def uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Uniform numbers that are never zero, so that quantile functions stay finite."""
    return np.maximum(rng.random(shape), 1e-17)


@cache
def even_points(count: int, dim: int) -> Array:
    """A fixed Sobol set in the open unit cube, each coordinate at the midpoints of its strata.

    Entries beyond the last of Sobol's dimensions take their strata in a fixed random order.
    """
    from scipy.stats import qmc

    if dim == 0:
        return np.empty((count, 0))
    sobol = qmc.Sobol(min(dim, qmc.Sobol.MAXDIM), seed=0)
    points = sobol.random_base2((count - 1).bit_length())[:count]
    points = np.hstack([points, np.random.default_rng(0).random((count, dim - sobol.d))])
    return (points.argsort(axis=0).argsort(axis=0) + 0.5) / count


@cache
def fine_points(count: int, dim: int) -> tuple[Array, Array]:
    """Points and weights for an accurate mean. In one dimension they reach far into the tails."""
    if dim != 1:
        return even_points(count, dim), np.full(count, 1 / count)
    tail = np.geomspace(1e-12, 0.02, count // 8, endpoint=False)
    middle = np.linspace(0.02, 0.98, count - 2 * len(tail) - 1)
    edges = np.concatenate([[0.0], tail, middle, 1 - tail[::-1], [1.0]])
    return ((edges[1:] + edges[:-1]) / 2)[:, None], np.diff(edges)


def shifted_points(sets: int, count: int, dim: int, rng: np.random.Generator) -> Array:
    """Sets of even points, each under its own random shift, so that every point is uniform."""
    strata = (even_points(count, dim) * count).astype(np.int32)
    shifts = rng.integers(count, size=(sets, 1, dim), dtype=np.int32)
    # Flipping bits keeps a Sobol set's structure, which a plain shift loses.
    strata = strata ^ shifts if count.bit_count() == 1 else (strata + shifts) % count
    return np.clip((strata + rng.random((sets, 1, dim))) / count, 2.0**-53, 1 - 2.0**-53)


def mirrored_points(sets: int, count: int, dim: int, rng: np.random.Generator) -> Array:
    """As `shifted_points`, with antithetic pairs: each set's second half mirrors its first."""
    half = shifted_points(sets, -(-count // 2), dim, rng)
    return np.concatenate([half, 1 - half], axis=1)[:, :count]


def listed_noise(noise_dim: int, cases: NoiseCases | None) -> NoiseCases | None:
    """A model's `noise_cases` as float arrays, less the rows that cannot occur."""
    if noise_dim == 0:
        return np.empty((1, 0)), np.ones(1)
    if cases is None:
        return None
    rows, chances = (np.asarray(part, dtype=float) for part in cases)
    return rows.reshape(len(chances), -1)[chances > 0], chances[chances > 0] / chances.sum()


def draw_listed(cases: NoiseCases | None, uniform: Array) -> Array:
    """The cases that these uniform numbers select or, with no cases, the numbers themselves."""
    if cases is None or not uniform.shape[1]:
        return uniform
    rows, chances = cases
    return rows[np.searchsorted(np.cumsum(chances[:-1]), uniform[:, 0])]


def default_quadrature(
    noise: Callable[[Array], Array], noise_dim: int, listed: NoiseCases | None, count: int
) -> NoiseCases:
    """All the cases if they are few, and otherwise the noise at `count` Sobol points."""
    cases = listed or _observed_cases(noise, noise_dim)
    if cases is not None and len(cases[1]) <= max(count, _CHEAP_CASES):
        return cases
    return noise(even_points(count, noise_dim)), np.full(count, 1 / count)


def fine_cases(noise: Callable[[Array], Array], noise_dim: int, count: int) -> NoiseCases:
    """The noise at `count` points that reach far into its tails, with equal rows merged."""
    points, weights = fine_points(count, noise_dim)
    rows, which = np.unique(noise(points), axis=0, return_inverse=True)
    return rows, np.bincount(which.ravel(), weights)


def _observed_cases(noise: Callable[[Array], Array], noise_dim: int) -> NoiseCases | None:
    """Noise that is not listed, but takes few values, with their observed frequencies."""
    if noise_dim > _MAX_SCANNED_ENTRIES:
        return None
    drawn = noise(even_points(_SCANNED_DRAWS, noise_dim))
    if drawn.ndim != 2 or len(np.unique(drawn[:, 0])) > _CHEAP_CASES:
        return None
    rows, counts = np.unique(drawn, axis=0, return_counts=True)
    return rows, counts / _SCANNED_DRAWS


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
