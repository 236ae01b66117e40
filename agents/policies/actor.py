"""A policy that holds the peak of its action values directly.

Near the best action, scores fall off like a parabola. Storing where that parabola peaks, as a
smooth function of the state, gives actions of any fineness at the cost of one feature row.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents.common.numerics import CACHE_FLOATS, in_chunks
from falp.agents.common.waves import cosines
from falp.agents.features.coordinates import Coordinates
from falp.agents.policies.candidates import candidate_actions
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core.actions import action_masks, nearest_allowed
from falp.envs.core.checks import Array
from falp.envs.core.model import Model


@saved("peak")
@dataclass(frozen=True, eq=False)
class Peak:
    """The best action before clipping: linear in the state, plus a few Fourier features."""

    coordinates: Coordinates
    phases: Array
    frequencies: Array
    weights: Array  # rows: the constant, each coordinate, each feature

    def matrix(self, states: Array) -> Array:
        points = self.coordinates(states)
        return np.column_stack([np.ones(len(states)), points, self._waves(points)])

    def __call__(self, states: Array) -> Array:
        points, size = self.coordinates(states), len(self.frequencies) + 1
        chunk = CACHE_FLOATS // len(self.phases)
        curved = in_chunks(lambda part: self._waves(part) @ self.weights[size:], chunk, points)
        return self.weights[0] + points @ self.weights[1:size] + curved

    def _waves(self, points: Array) -> Array:
        angles = points @ self.frequencies
        angles += self.phases
        return cosines(angles)


def nearest_actions(model: Model, states: Array, wanted: Array) -> Array:
    rows = model.action_rows
    return nearest_allowed(model, states, rows.clip(np.rint(wanted) if rows.integer else wanted))


@saved("actor")
@dataclass(frozen=True, eq=False)
class Actor:
    peak: Peak
    value: LinearValue
    curvature: Array  # of the scores, for each action entry
    resolution: Array

    @property
    def model(self) -> Model:
        return self.peak.coordinates.model

    @property
    def actions(self) -> Array:
        return candidate_actions(self.model)

    def decide(self, states: Array) -> Array:
        # Rounding to a fine lattice hides the last-digit differences between batch sizes.
        steps = np.rint(self.peak(states) / self.resolution)
        return nearest_actions(self.model, states, steps * self.resolution)

    def scores(self, states: Array) -> Array:
        offsets = self.actions - self.decide(states)[:, None]
        scores = self.value(states)[:, None] - offsets**2 @ self.curvature
        return np.where(action_masks(self.model, states, self.actions), scores, -np.inf)
