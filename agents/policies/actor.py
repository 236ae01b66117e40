"""A policy that holds the peak of its action values directly.

Near the best action, scores fall off like a parabola. Storing where that parabola peaks, as a
smooth function of the state, gives actions of any fineness at the cost of one feature row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falp.agents.features.coordinates import Coordinates
from falp.agents.features.cosines import Cosines
from falp.agents.policies.candidates import candidate_actions
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core.actions import action_masks, nearest_allowed
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem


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
        return np.column_stack([np.ones(len(states)), points, self._cosines.at(points)])

    def __call__(self, states: Array) -> Array:
        points, size = self.coordinates(states), len(self.frequencies) + 1
        peaks = points @ self.weights[1:size] + self.weights[0]
        for entry, weights in enumerate(self.weights[size:].T):
            peaks[:, entry] += self._cosines.sums(points, weights)
        return peaks

    @cached_property
    def _cosines(self) -> Cosines:
        return Cosines(self.phases, self.frequencies)


def nearest_actions(problem: Problem, states: Array, wanted: Array) -> Array:
    rows = problem.action_rows
    return nearest_allowed(problem, states, rows.clip(np.rint(wanted) if rows.integer else wanted))


@saved("actor")
@dataclass(frozen=True, eq=False)
class Actor:
    peak: Peak
    value: LinearValue
    curvature: Array  # of the scores, for each action entry
    resolution: Array

    @property
    def problem(self) -> Problem:
        return self.peak.coordinates.problem

    @property
    def actions(self) -> Array:
        return candidate_actions(self.problem)

    def decide(self, states: Array) -> Array:
        # Rounding to a fine lattice hides the last-digit differences between batch sizes.
        steps = np.rint(self.peak(states) / self.resolution)
        return nearest_actions(self.problem, states, steps * self.resolution)

    def scores(self, states: Array) -> Array:
        offsets = self.actions - self.decide(states)[:, None]
        scores = self.value(states)[:, None] - offsets**2 @ self.curvature
        return np.where(action_masks(self.problem, states, self.actions), scores, -np.inf)
