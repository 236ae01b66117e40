"""Cosines, which most of a fit's time goes to. A polynomial is 20 times faster than NumPy's."""

import math

import numpy as np

from falp.agents.common.compiler import compiled
from falp.envs.core.checks import Array

# sin(2 pi u) / u as a series in u squared, highest power first. It errs by 1e-15 for |u| <= 1/4.
_SERIES = tuple(
    (-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1)
)
_TURNS = 1 / (2 * math.pi)


def cosines(angles: Array) -> Array:
    """The cosine of each angle, overwriting a contiguous array of floats."""
    angles = np.ascontiguousarray(angles, dtype=float)
    _cosines(angles.reshape(-1))
    return angles


def phasors(angles: Array) -> Array:
    """exp(i * angle)."""
    pairs = np.empty((*angles.shape, 2))
    pairs[..., 0], pairs[..., 1] = angles, angles - np.pi / 2
    return cosines(pairs).view(complex)[..., 0]


@compiled
def _cosines(angles: Array) -> None:
    for index in range(len(angles)):
        turns = angles[index] * _TURNS
        u = 0.25 - abs(turns - np.rint(turns))
        square, total = u * u, 0.0
        for coefficient in _SERIES:
            total = total * square + coefficient
        angles[index] = total * u
