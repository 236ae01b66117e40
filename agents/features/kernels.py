"""Compiled kernels for features of z = phase + frequencies . x, which take most of a fit's time.

Fourier features are cos(z). A polynomial is 20 times faster than NumPy's cosine, which is
vectorised only with AVX-512. Soft hinges are sqrt(1 + z^2), which is |z| with its corner rounded.

For an `AffineModel`, expected cosines need no sampled successors.
A feature is the real part of exp(i(b + w.s')). The next state s' is a drift, plus the action's
effect, plus clip(D, low, high) times a direction, so the expectation is a product of two phases
and E exp(ik clip(D, low, high)). That last factor splits into the two clipped atoms and a
difference of cumulative sums over the noise's quadrature, which are tabulated once.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from falp.envs.core import Array
from falp.envs.core.model import AffineModel
from falp.envs.core.noise import NoiseCases
from falp.utils.compiler import compiled, helper
from falp.utils.numerics import CHUNK_FLOATS, in_chunks

# Expected cosines average over this many values of the noise.
_NODES = 256


def _series(degree: int) -> list[float]:
    """sin(2 pi u) / u as a polynomial in u squared, for |u| <= 1/4."""
    fit = Chebyshev.interpolate(
        lambda square: 2 * np.pi * np.sinc(2 * np.sqrt(square)), degree, [0, 1 / 16]
    )
    return [float(term.real) for term in fit.convert(kind=Polynomial).coef]


_SERIES = tuple(_series(7))  # This is accurate to 1e-15.
_TURNS = 1 / (2 * math.pi)
_QUARTER = math.pi / 2


class Cosines:
    """A feature for each column of `frequencies`, which has a row for each coordinate."""

    def __init__(self, phases: Array, frequencies: Array) -> None:
        self.phases, self.frequencies = _plain(phases), _plain(frequencies)

    def at(self, points: Array) -> Array:
        """Each feature (column) at each point (row)."""
        result = np.empty((len(points), len(self.phases)))
        _matrix(_plain(points), self.phases, self.frequencies, result)
        return result

    def sums(self, points: Array, weights: Array) -> Array:
        """`at(points) @ weights`, without holding the matrix."""
        result = np.empty(len(points))
        _sums(_plain(points), self.phases, self.frequencies, _plain(weights), result)
        return result

    def mixed(
        self, points: Array, slopes: Array, shifts: Array, masses: Array, spans: Array, sums: Array
    ) -> Array:
        """E exp(i (angle + slope * noise)) for clipped noise, at each point, for each feature.

        The noise is at one of its two limits, `shifts`, with probabilities `masses`. What lies
        between them is the difference of two rows of the cumulative `sums`, which `spans` names.
        In `sums` and in the result, real parts come first and imaginary parts after them.
        """
        result = np.empty((len(points), 2 * len(self.phases)))
        points, slopes, shifts, masses, sums = map(_plain, (points, slopes, shifts, masses, sums))
        _mixed(points, self.phases, self.frequencies, slopes, shifts, masses, sums, spans, result)
        return result


class HingeKernel:
    """A feature for each column of `slopes`, which has a row for each coordinate."""

    def __init__(self, offsets: Array, slopes: Array) -> None:
        self._terms = _plain(offsets), _plain(slopes)

    def at(self, points: Array) -> Array:
        """Each feature (column) at each point (row)."""
        result = np.empty((len(points), len(self._terms[0])))
        _hinge_matrix(_plain(points), *self._terms, result)
        return result

    def sums(self, points: Array, weights: Array) -> Array:
        """`at(points) @ weights`, without holding the matrix."""
        return self.sums_and_gradients(points, weights, 0)[:, 0]

    def means(self, points: Array, slopes: Array, shifts: Array, chances: Array) -> Array:
        """Each feature's mean at each point, when noise adds `slopes` times a shift to its z.

        Each point has a row of `shifts`, and they all share the `chances`.
        """
        result = np.empty((len(points), len(slopes)))
        noise = _plain(slopes), _plain(shifts), _plain(chances)
        _hinge_means(_plain(points), *self._terms, *noise, result)
        return result

    def sums_and_gradients(self, points: Array, weights: Array, entries: int) -> Array:
        """Each point's sum, and then its derivatives in the first so many coordinates."""
        result = np.empty((len(points), 1 + entries))
        _hinge_sums(_plain(points), *self._terms, _plain(weights), result)
        return result


def _plain(array: Array) -> Array:
    """One layout and type, so that each kernel is compiled once."""
    plain = np.ascontiguousarray(array, dtype=float)
    return plain if plain.flags.writeable else plain.copy()


@helper
def _cos(angle: float) -> float:
    turns = angle * _TURNS
    u = 0.25 - abs(turns - np.rint(turns))
    # This is Estrin's scheme, whose short chains keep the processor's pipelines full.
    c, u2 = _SERIES, u * u
    u4 = u2 * u2
    low = (c[0] + c[1] * u2) + (c[2] + c[3] * u2) * u4
    high = (c[4] + c[5] * u2) + (c[6] + c[7] * u2) * u4
    return u * (low + high * (u4 * u4))


@helper
def _fill_angles(point: Array, phases: Array, frequencies: Array, angles: Array) -> None:
    count, size = len(phases), len(point)
    for feature in range(count):
        angles[feature] = phases[feature]
    # Each pass takes four coordinates, since its speed is limited by memory and not by arithmetic.
    for entry in range(0, size - 3, 4):
        a, b, c, d = point[entry], point[entry + 1], point[entry + 2], point[entry + 3]
        for feature in range(count):
            angles[feature] += (
                a * frequencies[entry, feature] + b * frequencies[entry + 1, feature]
            ) + (c * frequencies[entry + 2, feature] + d * frequencies[entry + 3, feature])
    for entry in range(size - size % 4, size):
        a = point[entry]
        for feature in range(count):
            angles[feature] += a * frequencies[entry, feature]


@compiled
def _matrix(points: Array, phases: Array, frequencies: Array, result: Array) -> None:
    for row in range(len(points)):
        angles = result[row]
        _fill_angles(points[row], phases, frequencies, angles)
        for feature in range(len(phases)):
            angles[feature] = _cos(angles[feature])


@compiled
def _sums(points: Array, phases: Array, frequencies: Array, weights: Array, result: Array) -> None:
    angles = np.empty(len(phases))
    for row in range(len(points)):
        _fill_angles(points[row], phases, frequencies, angles)
        total = 0.0
        for feature in range(len(phases)):
            total += weights[feature] * _cos(angles[feature])
        result[row] = total


@compiled
def _hinge_matrix(points: Array, offsets: Array, slopes: Array, result: Array) -> None:
    for row in range(len(points)):
        z = result[row]
        _fill_angles(points[row], offsets, slopes, z)
        for feature in range(len(offsets)):
            z[feature] = np.sqrt(1 + z[feature] * z[feature])


@compiled
def _hinge_sums(
    points: Array, offsets: Array, slopes: Array, weights: Array, result: Array
) -> None:
    z = np.empty(len(offsets))
    for row in range(len(points)):
        _fill_angles(points[row], offsets, slopes, z)
        total = 0.0
        if result.shape[1] == 1:
            for feature in range(len(z)):
                total += weights[feature] * np.sqrt(1 + z[feature] * z[feature])
        else:
            for feature in range(len(z)):
                square = 1 + z[feature] * z[feature]
                ratio = weights[feature] / np.sqrt(square)
                total += ratio * square
                z[feature] *= ratio
        result[row, 0] = total
        for entry in range(result.shape[1] - 1):
            total = 0.0
            for feature in range(len(z)):
                total += z[feature] * slopes[entry, feature]
            result[row, 1 + entry] = total


@compiled
def _hinge_means(
    points: Array,
    offsets: Array,
    slopes: Array,
    noise_slopes: Array,
    shifts: Array,
    chances: Array,
    result: Array,
) -> None:
    z = np.empty(len(offsets))
    last = len(chances) - 1
    for row in range(len(points)):
        _fill_angles(points[row], offsets, slopes, z)
        means = result[row]
        means[:] = 0.0
        chance = 0.0
        for case in range(len(chances)):
            chance += chances[case]
            shift = shifts[row, case]
            # Cases that were clipped to the same limit are evaluated together.
            if case < last and shifts[row, case + 1] == shift:
                continue
            for feature in range(len(z)):
                shifted = z[feature] + shift * noise_slopes[feature]
                means[feature] += chance * np.sqrt(1 + shifted * shifted)
            chance = 0.0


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
        for feature in range(count):
            cos, sin = _cos(angles[feature]), _cos(angles[feature] - _QUARTER)
            real = first[feature] - last[feature]
            imaginary = first[count + feature] - last[count + feature]
            parts[feature] = cos * real - sin * imaginary
            parts[count + feature] = sin * real + cos * imaginary
        for atom in range(2):
            mass, shift = masses[row, atom], shifts[row, atom]
            if mass > 0:
                for feature in range(count):
                    angle = angles[feature] + slopes[feature] * shift
                    parts[feature] += mass * _cos(angle)
                    parts[count + feature] += mass * _cos(angle - _QUARTER)


@compiled
def run_network(
    outputs: Array,
    inputs: Array,
    centre: Array,
    spread: Array,
    w1: Array,
    b1: Array,
    w2: Array,
    b2: Array,
    w3: Array,
    b3: Array,
) -> None:
    """The forward pass of `from_steps.network`. Numba's cache needs it beside its helper."""
    width, quarter = len(b1), np.float32(0.25)
    first, features = np.empty(width, np.float32), np.empty(len(w3), np.float32)
    points = features[width:]
    for row in range(len(inputs)):
        for entry in range(len(centre)):
            points[entry] = (inputs[row, entry] - centre[entry]) / spread[entry]
        _fill_angles(points, b1, w1, first)
        for unit in range(width):
            first[unit] += np.sqrt(first[unit] * first[unit] + quarter)
        _fill_angles(first, b2, w2, features)
        for unit in range(width):
            features[unit] += np.sqrt(features[unit] * features[unit] + quarter)
        _fill_angles(features, b3, w3, outputs[row])


class AffineFourier:
    """Features cos(phases + state @ frequencies), in the state's own units."""

    def __init__(self, form: AffineModel, phases: Array, frequencies: Array) -> None:
        self.form = form
        noise, weights = form.quadrature(_NODES)
        order = np.argsort(noise[:, 0])
        self._nodes, weights = noise[order, 0], weights[order]
        self._cosines = Cosines(phases, frequencies)
        self._noise_frequencies = form.noise_effect @ frequencies
        self._action_frequencies = form.action_effect @ frequencies
        angles = np.outer(self._nodes, self._noise_frequencies)
        terms = weights[:, None] * np.hstack([np.cos(angles), np.sin(angles)])
        self._sum_from = np.cumsum(np.vstack([terms, 0 * terms[:1]])[::-1], axis=0)[::-1].copy()
        self._mass_below = np.append(0.0, np.cumsum(weights))
        self._chunk = CHUNK_FLOATS // (2 * len(phases))

    def expected(self, states: Array, actions: Array) -> Array:
        """E feature(next state), one row for each pair."""
        count = len(self._noise_frequencies)
        return self._at_pairs(lambda phasors: phasors[:, :count], states, actions)

    def expected_sums(self, states: Array, actions: Array, weights: Array) -> Array:
        """`expected(states, actions) @ weights`, without holding the matrix."""
        return self._at_pairs(lambda phasors: phasors[:, : len(weights)] @ weights, states, actions)

    def action_table(self, actions: Array, weights: Array) -> Array:
        """The matrix with which `expected_values` scores all these actions in one product."""
        angles = (actions @ self._action_frequencies).T
        return np.vstack([weights[:, None] * np.cos(angles), -weights[:, None] * np.sin(angles)])

    def expected_values(self, states: Array, table: Array) -> Array:
        """The weighted sum of expected features, for each state (row) and action (column)."""
        parts = self.form.drift(states)
        return in_chunks(lambda *part: self._phasors(*part) @ table, self._chunk, *parts, pure=True)

    def _at_pairs(self, reduce: Callable[[Array], Array], states: Array, actions: Array) -> Array:
        drift, low, high = self.form.drift(states)
        parts = drift + actions @ self.form.action_effect, low, high
        return in_chunks(lambda *part: reduce(self._phasors(*part)), self._chunk, *parts, pure=True)

    def _phasors(self, drift: Array, low: Array, high: Array) -> Array:
        limits = np.empty((len(drift), 2))
        limits[:, 0], limits[:, 1] = low, high
        spans = self._nodes.searchsorted(limits)
        masses = self._mass_below[spans]
        masses[:, 1] = self._mass_below[-1] - masses[:, 1]
        slopes = self._noise_frequencies
        return self._cosines.mixed(drift, slopes, limits, masses, spans, self._sum_from)


class AffineHinges:
    """Soft hinges of z = offsets + state @ slopes, in the state's own units.

    Their expectations average the same next states as a model's `step` would give, but never form
    those states, since z is linear in the noise.
    """

    def __init__(self, form: AffineModel, offsets: Array, slopes: Array, cases: NoiseCases) -> None:
        self.form = form
        self._offsets = offsets
        self._slopes = slopes
        self._cases = cases
        self._kernel = HingeKernel(offsets, slopes)
        self._noise_slopes = form.noise_effect @ slopes
        self._chunk = CHUNK_FLOATS // max(len(offsets), 1)

    def expected(self, states: Array, actions: Array) -> Array:
        """E feature(next state), one row for each pair."""
        return self._at_pairs(lambda means: means, states, actions[:, None])

    def expected_sums(self, states: Array, actions: Array, weights: Array) -> Array:
        """The weighted sum of expected features, for several `actions[i]` at each `states[i]`."""
        # The features that no action moves, often half of them, are evaluated once for each state.
        moved, by_action, by_state = self._split
        sums = by_action._at_pairs(lambda means: means @ weights[moved], states, actions)
        shared = by_state._at_pairs(lambda means: means @ weights[~moved], states, actions[:, :1])
        return sums.reshape(actions.shape[:2]) + shared[:, None]

    @cached_property
    def _split(self) -> tuple[Array, "AffineHinges", "AffineHinges"]:
        """Which features an action moves, those features, and the others."""
        moved = np.count_nonzero(self.form.action_effect @ self._slopes, axis=0) > 0
        by_action, by_state = (
            AffineHinges(self.form, self._offsets[part], self._slopes[:, part], self._cases)
            for part in (moved, ~moved)
        )
        return moved, by_action, by_state

    def _at_pairs(self, reduce: Callable[[Array], Array], states: Array, actions: Array) -> Array:
        noise, chances = self._cases
        drift, low, high = self.form.drift(states)
        points = drift[:, None] + actions @ self.form.action_effect
        shifts = np.minimum(np.maximum(noise, low), high) + np.zeros(len(states))

        def part(points: Array, shifts: Array) -> Array:
            return reduce(self._kernel.means(points, self._noise_slopes, shifts, chances))

        shifts = np.repeat(shifts.T, actions.shape[1], axis=0)
        return in_chunks(part, self._chunk, points.reshape(-1, drift.shape[1]), shifts, pure=True)
