"""Policies that give their action directly, with no lookahead.

`NetworkPolicy` takes a small neural network's output. `Actor` uses the fact that scores fall off
like a parabola near the best action. Storing where that parabola peaks, as a smooth function of the
state, gives actions of any fineness at the cost of one feature row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falp.agents.core.fit import Value
from falp.agents.features.basis import Coordinates
from falp.agents.features.kernels import Cosines
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.search import candidate_actions
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem, SpaceRows, within_limits
from falp.envs.core.actions import action_masks, nearest_allowed

# A hat is zero at most dates, so this height brings its spread nearer to the other inputs'.
_HAT_HEIGHT = 2.0
# This sets the unit of an entry that hardly varies. It is the `floor` of `spread_of`.
LEAST_SCALE = 0.3


@saved("action-network")
@dataclass(frozen=True, eq=False)
class ActionNetwork:
    """A linear function of the inputs, plus one hidden layer of ReLUs.

    The inputs are the standardised state, a constant and, with a horizon, a hat function of the
    date around each of some `knots`. Those let the policy follow a season of any shape.
    """

    centre: Array
    spread: Array
    # Each action entry is multiplied by its scale, so that the weights have no units.
    scale: Array
    # These weights lead from the inputs to the hidden units.
    first: Array
    # These lead from the inputs and the hidden units to the action.
    second: Array
    knots: Array | None = None

    @classmethod
    def constant(cls, action: Array, scale: Array, size: int) -> "ActionNetwork":
        """Make a network with no hidden units, and no weight on any of `size` state entries."""
        second = np.vstack([np.zeros((size, len(action))), action / scale])
        return cls(np.zeros(size), np.ones(size), scale, np.empty((size + 1, 0)), second)

    def __call__(self, states: Array) -> Array:
        return self.features(states) @ self.second * self.scale

    def features(self, states: Array) -> Array:
        """What `second` multiplies."""
        size, width = len(self.centre), len(self.first)
        features = np.empty((len(states), len(self.second)))
        features[:, :size] = (states - self.centre) / self.spread
        features[:, size] = 1.0
        if self.knots is not None:
            distances = np.abs(states[:, -1:] - self.knots) / (self.knots[1] - self.knots[0])
            features[:, size + 1 : width] = _HAT_HEIGHT * np.maximum(1 - distances, 0.0)
        np.maximum(features[:, :width] @ self.first, 0.0, out=features[:, width:])
        return features

    def in_units(self, centre: Array, spread: Array, scale: Array) -> "ActionNetwork":
        """The same function, with its inputs and outputs standardised anew."""
        inputs = np.eye(len(self.first))
        size = len(centre)
        inputs[:size, :size] = np.diag(spread / self.spread)
        inputs[size, :size] = (centre - self.centre) / self.spread
        first = inputs @ self.first
        lengths = np.linalg.norm(first, axis=0) + 1e-300
        linear, hidden = np.split(self.second * self.scale / scale, [len(inputs)])
        second = np.vstack([inputs @ linear, hidden * lengths[:, None]])
        return ActionNetwork(centre, spread, scale, first / lengths, second, self.knots)


def state_units(rows: SpaceRows, states: Array) -> tuple[Array, Array]:
    """A centre and a spread for each entry."""
    spread = rows.spread_of(states, LEAST_SCALE)
    return states.mean(axis=0), np.where(spread > 0, spread, 1.0)


@saved("network-policy")
@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """`value` is a fit of this policy's returns. It gives the scores, but not the actions."""

    problem: Problem
    network: ActionNetwork
    value: Value

    @property
    def actions(self) -> Array:
        return candidate_actions(self.problem)

    def decide(self, states: Array) -> Array:
        # Rounding to a fine lattice hides the last-digit differences between batch sizes.
        unit = 2.0 ** np.floor(np.log2(self.network.scale / 4096))
        wanted = self.problem.action_rows.nearest(np.rint(self.network(states) / unit) * unit)
        return within_limits(self.problem, states, wanted)

    def scores(self, states: Array) -> Array:
        return Bellman(self.problem, self.value, self.actions).scores(states)


@saved("peak")
@dataclass(frozen=True, eq=False)
class Peak:
    """The best action before clipping: linear in the state, plus a few Fourier features."""

    coordinates: Coordinates
    phases: Array
    frequencies: Array
    # There is a row for the constant, then for each coordinate, and then for each feature.
    weights: Array

    def matrix(self, states: Array) -> Array:
        points = self.coordinates(states)
        return np.column_stack([np.ones(len(states)), points, self._cosines.at(points)])

    def __call__(self, states: Array) -> Array:
        points = self.coordinates(states)
        size = len(self.frequencies) + 1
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
    """The actor-critic's policy. It takes the allowed action that is nearest to its `peak`."""

    peak: Peak
    value: LinearValue
    # This is the curvature of the scores in each action entry.
    curvature: Array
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
