"""Kernels for cos(phase + frequencies . x), which most of a fit's time goes to.

A polynomial is 20 times faster than NumPy's cosine, which is vectorised only with AVX-512.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from falp.envs.core.checks import Array
from falp.envs.core.compiler import compiled, helper


def _series(degree: int) -> list[float]:
    """sin(2 pi u) / u as a polynomial in u squared, for |u| <= 1/4."""
    fit = Chebyshev.interpolate(
        lambda square: 2 * np.pi * np.sinc(2 * np.sqrt(square)), degree, [0, 1 / 16]
    )
    return [float(term.real) for term in fit.convert(kind=Polynomial).coef]


_SERIES, _ROUGH_SERIES = tuple(_series(7)), tuple(map(np.float32, _series(4)))  # to 1e-15 and 1e-7
_TURNS = 1 / (2 * math.pi)
_QUARTER = math.pi / 2


class Waves:
    """A wave for each column of `frequencies`, which has a row for each coordinate."""

    def __init__(self, phases: Array, frequencies: Array) -> None:
        self.phases, self.frequencies = _plain(phases), _plain(frequencies)

    def at(self, points: Array) -> Array:
        """Each wave (column) at each point (row)."""
        result = np.empty((len(points), len(self.phases)))
        _matrix(_plain(points), self.phases, self.frequencies, result)
        return result

    def sums(self, points: Array, weights: Array) -> Array:
        """`at(points) @ weights`, without holding the matrix."""
        result = np.empty(len(points))
        _sums(_plain(points), self.phases, self.frequencies, _plain(weights), result)
        return result

    def rough_sums(self, points: Array, weights: Array) -> Array:
        """The same in single precision, which is three times faster."""
        result = np.empty(len(points))
        parts = points, _TURNS * self.phases, _TURNS * self.frequencies, weights
        points, phases, frequencies, weights = (
            np.array(part, np.float32, order="C") for part in parts
        )
        _rough_sums(points, phases, frequencies, weights, result)
        return result

    def mixed(
        self, points: Array, slopes: Array, shifts: Array, masses: Array, spans: Array, sums: Array
    ) -> Array:
        """Real and then imaginary parts of exp(i angle) times a mixture, for each point and wave.

        The mixture is two atoms, mass * exp(i slope * shift), plus the difference between two rows
        of `sums`, which holds real and then imaginary parts too.
        """
        result = np.empty((len(points), 2 * len(self.phases)))
        points, slopes, shifts, masses, sums = map(_plain, (points, slopes, shifts, masses, sums))
        _mixed(points, self.phases, self.frequencies, slopes, shifts, masses, sums, spans, result)
        return result


def _plain(array: Array) -> Array:
    """One layout and type, so that each kernel is compiled once."""
    plain = np.ascontiguousarray(array, dtype=float)
    return plain if plain.flags.writeable else plain.copy()


@helper
def _cos(angle: float) -> float:
    turns = angle * _TURNS
    u = 0.25 - abs(turns - np.rint(turns))
    # Estrin's scheme, whose short chains keep the processor's pipelines full.
    c, u2 = _SERIES, u * u
    u4 = u2 * u2
    low = (c[0] + c[1] * u2) + (c[2] + c[3] * u2) * u4
    high = (c[4] + c[5] * u2) + (c[6] + c[7] * u2) * u4
    return u * (low + high * (u4 * u4))


@helper
def _fill_angles(point: Array, phases: Array, frequencies: Array, angles: Array) -> None:
    count, size = len(phases), len(point)
    for wave in range(count):
        angles[wave] = phases[wave]
    # Four coordinates a pass, since the passes are limited by memory and not by arithmetic.
    for entry in range(0, size - 3, 4):
        a, b, c, d = point[entry], point[entry + 1], point[entry + 2], point[entry + 3]
        for wave in range(count):
            angles[wave] += (a * frequencies[entry, wave] + b * frequencies[entry + 1, wave]) + (
                c * frequencies[entry + 2, wave] + d * frequencies[entry + 3, wave]
            )
    for entry in range(size - size % 4, size):
        a = point[entry]
        for wave in range(count):
            angles[wave] += a * frequencies[entry, wave]


@compiled
def _matrix(points: Array, phases: Array, frequencies: Array, result: Array) -> None:
    for row in range(len(points)):
        angles = result[row]
        _fill_angles(points[row], phases, frequencies, angles)
        for wave in range(len(phases)):
            angles[wave] = _cos(angles[wave])


@compiled
def _sums(points: Array, phases: Array, frequencies: Array, weights: Array, result: Array) -> None:
    angles = np.empty(len(phases))
    for row in range(len(points)):
        _fill_angles(points[row], phases, frequencies, angles)
        total = 0.0
        for wave in range(len(phases)):
            total += weights[wave] * _cos(angles[wave])
        result[row] = total


@compiled
def _rough_sums(
    points: Array, phases: Array, frequencies: Array, weights: Array, result: Array
) -> None:
    turns, c = np.empty(len(phases), np.float32), _ROUGH_SERIES
    for row in range(len(points)):
        _fill_angles(points[row], phases, frequencies, turns)
        total = np.float32(0)
        for wave in range(len(phases)):
            u = np.float32(0.25) - abs(turns[wave] - np.rint(turns[wave]))
            u2 = u * u
            total += (
                weights[wave] * u * (c[0] + u2 * (c[1] + u2 * (c[2] + u2 * (c[3] + u2 * c[4]))))
            )
        result[row] = total


@compiled
def _mixed(
    points: Array,
    phases: Array,
    frequencies: Array,
    slopes: Array,
    shifts: Array,
    masses: Array,
    sums: Array,
    spans: Array,
    result: Array,
) -> None:
    count = len(phases)
    angles = np.empty(count)
    for row in range(len(points)):
        _fill_angles(points[row], phases, frequencies, angles)
        first, last, parts = sums[spans[row, 0]], sums[spans[row, 1]], result[row]
        for wave in range(count):
            cos, sin = _cos(angles[wave]), _cos(angles[wave] - _QUARTER)
            real, imaginary = first[wave] - last[wave], first[count + wave] - last[count + wave]
            parts[wave] = cos * real - sin * imaginary
            parts[count + wave] = sin * real + cos * imaginary
        for atom in range(2):
            mass, shift = masses[row, atom], shifts[row, atom]
            if mass > 0:
                for wave in range(count):
                    angle = angles[wave] + slopes[wave] * shift
                    parts[wave] += mass * _cos(angle)
                    parts[count + wave] += mass * _cos(angle - _QUARTER)
