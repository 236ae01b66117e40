"""Tests of whether listed rows and their chances describe what a model really draws."""

from collections.abc import Callable

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.noise import NoiseCases
from falp.envs.core.points import even_points

_CELLS, _HALVINGS, _SOBOL_POINTS = 8192, 20, 65_536
_EDGE = 1e-12  # of the unit interval, where a quantile function is still finite
_ROUNDED, _RARE_SHARE, _CUT_OFF = 1e-4, 0.01, 1e-6  # errors that come from writing chances down


def frequencies_agree(rows: Array, chances: Array, drawn: Array) -> bool:
    """Whether `drawn` could be a sample of these rows. A true one fails once in a billion."""
    expected, seen = _side_by_side((rows, chances * len(drawn)), (drawn, np.ones(len(drawn))))
    return bool((np.abs(seen - expected) <= 6 * np.sqrt(expected) + 7 * (expected > 0)).all())


def noise_agrees(cases: NoiseCases, noise: Callable[[Array], Array], noise_dim: int) -> bool:
    """Far more precise than a sample could be, since we choose the uniform numbers."""

    def rows_at(uniform: Array) -> Array:
        return np.asarray(noise(uniform), dtype=float).reshape(len(uniform), -1)

    if rows_at(np.full((1, noise_dim), 0.5)).shape[1] != cases[0].shape[1]:
        return False
    if noise_dim == 1:
        listed, found = _side_by_side(cases, _measured(rows_at))
        slack = np.minimum(_ROUNDED, _RARE_SHARE * listed) + _CUT_OFF
        missable = (found == 0) & (listed < 1 / _CELLS)  # it may lie between two cells' edges
        slack += listed[missable].sum()
    else:
        drawn = rows_at(even_points(_SOBOL_POINTS, noise_dim))
        listed, found = _side_by_side(cases, (drawn, np.full(len(drawn), 1 / len(drawn))))
        slack = (5 * np.sqrt(listed * len(drawn)) + 1 + 4 * (listed > 0)) / len(drawn)
    return bool((np.abs(found - listed) <= slack).all())


def _measured(rows_at: Callable[[Array], Array]) -> NoiseCases:
    """Each row's share of the unit interval. A cell is halved for as long as its ends differ."""
    edges = np.linspace(_EDGE, 1 - _EDGE, _CELLS + 1)
    rows = rows_at(edges[:, None])
    for _ in range(_HALVINGS):
        jumps = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1))
        if not len(jumps) or len(edges) > 32 * _CELLS:
            break
        middles = (edges[jumps] + edges[jumps + 1]) / 2
        edges = np.insert(edges, jumps + 1, middles)
        rows = np.insert(rows, jumps + 1, rows_at(middles[:, None]), axis=0)
    return rows[:-1], np.diff(edges)


def _side_by_side(one: NoiseCases, other: NoiseCases) -> tuple[Array, Array]:
    """The total weight that each list gives to each distinct row."""
    both, count = np.vstack([one[0], other[0]]).astype(np.float32), len(one[1])
    which = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    size = which.max() + 1
    return np.bincount(which[:count], one[1], size), np.bincount(which[count:], other[1], size)
