"""Points of the unit cube, random and even, that models turn into noise."""

from functools import cache

import numpy as np

from falp.envs.core.checks import Array


def uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Uniform numbers that are never zero, so that quantile functions stay finite."""
    return np.maximum(rng.random(shape), 1e-17)


@cache
def even_points(count: int, dim: int) -> Array:
    """A fixed Sobol set in the open unit cube, each coordinate at the midpoints of its strata."""
    from scipy.stats import qmc

    if dim == 0:
        return np.empty((count, 0))
    points = qmc.Sobol(dim, seed=0).random_base2((count - 1).bit_length())[:count]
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
