"""A policy that holds the peak of its action values directly.

Near the best action, scores fall off like a parabola. Storing where that parabola peaks, as a
smooth function of the state, gives actions of any fineness at the cost of one feature row.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents.common.numerics import CACHE_FLOATS, in_chunks
from falp.agents.features.coordinates import Coordinates
from falp.agents.policies.candidates import candidate_actions
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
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
        waves = np.cos((points @ self.frequencies + self.phases).astype(np.float32))
        return np.column_stack([np.ones(len(states)), points, waves])

    def __call__(self, states: Array, dtype: type[np.floating] = np.float64) -> Array:
        size = len(self.frequencies) + 1
        points = self.coordinates(states)
        frequencies, phases, weights = (
            part.astype(dtype, copy=False)
            for part in (self.frequencies, self.phases, self.weights[size:])
        )

        def waves(points: Array) -> Array:
            angles = points @ frequencies
            angles += phases
            return np.cos(angles, out=angles) @ weights

        curved = in_chunks(waves, CACHE_FLOATS // len(phases), points.astype(dtype, copy=False))
        return self.weights[0] + points @ self.weights[1:size] + curved


def nearest_actions(model: Model, wanted: Array) -> Array:
    rows = model.action_rows
    return rows.clip(np.rint(wanted) if rows.integer else wanted)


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
        return nearest_actions(self.model, steps * self.resolution)

    def scores(self, states: Array) -> Array:
        offsets = self.actions - self.decide(states)[:, None]
        return self.value(states)[:, None] - offsets**2 @ self.curvature
