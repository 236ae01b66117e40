"""Expected Fourier features of an `AffineModel`, without sampling successors.

A feature is the real part of exp(i(b + w.s')). The next state s' is a drift, plus the action's
effect, plus clip(D, low, high) times a direction, so the expectation is a product of two phases
and E exp(ik clip(D, low, high)). That last factor splits into the two clipped atoms and a
difference of cumulative sums over the noise's quadrature, which are tabulated once.
"""

import numpy as np

from falp.agents.common.numerics import CACHE_FLOATS, in_chunks
from falp.agents.common.waves import phasors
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
        self._phases, self._frequencies = phases, frequencies
        self._noise_frequencies = form.noise_effect @ self._frequencies
        self._action_frequencies = form.action_effect @ self._frequencies
        terms = weights[:, None] * phasors(np.outer(self._nodes, self._noise_frequencies))
        self._sum_from = np.cumsum(np.vstack([terms, 0 * terms[:1]])[::-1], axis=0)[::-1].copy()
        self._mass_from = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
        self._chunk = CACHE_FLOATS // (2 * len(phases))

    def expected(self, states: Array, actions: Array) -> Array:
        """E feature(next state), one row for each pair."""
        drift, low, high = self.form.drift(states)
        drift = drift + actions @ self.form.action_effect
        return in_chunks(lambda *part: self._phasors(*part).real, self._chunk, drift, low, high)

    def action_table(self, actions: Array, weights: Array) -> Array:
        """The matrix with which `expected_values` scores all these actions in one product."""
        turned = (weights * phasors(actions @ self._action_frequencies)).conj()
        return np.ascontiguousarray(turned.view(float).T)

    def expected_values(self, states: Array, table: Array) -> Array:
        """The weighted sum of expected features, for each state (row) and action (column)."""
        return in_chunks(
            lambda *part: self._phasors(*part).view(float) @ table,
            self._chunk,
            *self.form.drift(states),
        )

    def _phasors(self, drift: Array, low: Array, high: Array) -> Array:
        first, last = self._nodes.searchsorted(low), self._nodes.searchsorted(high)
        result = self._sum_from[first]
        result += self._atom(low, 1 - self._mass_from[first])
        clipped = (last < len(self._nodes)).nonzero()[0]
        if len(clipped):
            last = last[clipped]
            atom = self._atom(high[clipped], self._mass_from[last])
            atom -= self._sum_from[last]
            result[clipped] += atom
        angles = drift @ self._frequencies
        angles += self._phases
        result *= phasors(angles)
        return result

    def _atom(self, at: Array, mass: Array) -> Array:
        atom = phasors(at[:, None] * self._noise_frequencies)
        parts = atom.view(float)
        parts *= mass[:, None]
        return atom
