"""A step's noise as weighted rows: exact where it is finite, and otherwise a quadrature."""

from collections.abc import Callable

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.points import even_points, fine_points

NoiseCases = tuple[Array, Array]  # rows of noise, and their probabilities

_CHEAP_CASES = 128  # up to here, exact expectations cost little more than sampled ones
_SCANNED_DRAWS, _MAX_SCANNED_ENTRIES = 16_384, 16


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
