"""Expected Fourier features of an `AffineModel`, without sampling successors.

A feature is the real part of exp(i(b + w.s')). The next state s' is a drift, plus the action's
effect, plus clip(D, low, high) times a direction, so the expectation is a product of two phases
and E exp(ik clip(D, low, high)). That last factor splits into the two clipped atoms and a
difference of cumulative sums over the noise's quadrature, which are tabulated once.
"""

from collections.abc import Callable

import numpy as np

from falp.agents.common.numerics import CHUNK_FLOATS, in_chunks
from falp.agents.features.cosines import Cosines
from falp.envs.core.affine import AffineModel
from falp.envs.core.checks import Array

_NODES = 256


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
