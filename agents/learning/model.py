"""A model that is estimated from a log, on which the agents then run as on any other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.special import expit, ndtri

from falp.agents.learning.network import Network
from falp.agents.storage.archive import saved
from falp.envs.adapters.tabular import TabularModel
from falp.envs.core.checks import Array
from falp.envs.core.describe import BuiltInModel
from falp.envs.core.outcomes import Expectation, Outcomes
from falp.envs.core.problem import Effort, Problem
from falp.envs.core.spaces import SpaceRows

# The fit is repeated as steps arrive, each row runs a network, and its errors add up along a path.
_EFFORT = Effort(
    constraints=30_000,
    most_features=240,
    feature_batches=3,
    action_intervals=20,
    simulates_cheaply=False,
    validation_paths=48,
    negligible_discount=0.05,
)
_MAX_NOVELTY = 3.0  # caps the uncertainty penalty, which would otherwise drown the rewards
_SCATTER = (0.0, 0.0, 0.1, 0.1, 0.2, 0.2, 0.3, 0.5)  # of sampled states, in deviations of the log's
_MAX_LABELS = 32


@saved("dynamics")
@dataclass(frozen=True, eq=False)
class Dynamics:
    """Linear heads on a network's features of a state and an action."""

    network: Network
    means: Array  # of the change of state, and then of the reward
    spreads: Array  # of the change of state
    whitening: Array  # scales the log's features to a length of at most about one
    uncertainty_penalty: float  # reward lost for each unit of length beyond that

    def __call__(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The mean change of state, its spread, and the mean reward less its penalty."""
        features = self.network.features(inputs)
        heads, size = features @ self._heads[1:] + self._heads[0], self.spreads.shape[1]
        white = heads[:, 2 * size + 1 :]
        novelty = np.clip(np.sqrt(np.einsum("ij,ij->i", white, white)) - 1, 0, _MAX_NOVELTY)
        spreads = np.maximum(heads[:, size + 1 : 2 * size + 1], 0)
        return (
            heads[:, :size],
            spreads,
            heads[:, size] - self.uncertainty_penalty * novelty.astype(float),
        )

    @cached_property
    def _heads(self) -> Array:
        return np.hstack([self.means, self.spreads, self.whitening]).astype(np.float32)


@saved("learned-model")
@dataclass(eq=False)
class LearnedModel(BuiltInModel):
    """The next state is its mean plus its spread times one of a few `shocks`, kept within `reach`.

    Whether it ends the episode has a probability, which expectations use as a weight.
    """

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    discount: float
    dynamics: Dynamics
    ending: Network | None  # the log-odds, from the next state and the action
    shocks: Array
    chances: Array
    reach: Array  # the lowest and highest value of each state entry
    anchors: Array  # some of the log's states
    starts: Array
    untried: Array  # discrete actions that the log lacks, and that are therefore forbidden

    noise_dim = 2

    def __post_init__(self) -> None:
        self.state_rows = SpaceRows(self.observation_space, "observation", nested=True)
        self.action_rows = SpaceRows(self.action_space, "action")

    def refined(self, problem: Problem) -> Problem:
        return replace(
            problem,
            constrained=len(self.untried) > 0,
            own_expectation=Expectation(self._outcomes, self._case_count),
            effort=_EFFORT,
            estimated=True,
        )

    def allowed(self, states: Array, actions: Array) -> Array:
        return ~np.isin(actions[:, 0], self.untried)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.choice(self.starts, count)

    def states_at(self, unit: Array) -> Array:
        """The log's states, some of them scattered so that values are pinned down around them."""
        position, fraction = np.divmod(unit[:, 0] * len(self.anchors) * len(_SCATTER), 1)
        anchor, width = np.divmod(position.astype(int), len(_SCATTER))
        normal = ndtri(np.clip(np.column_stack([fraction, unit[:, 1:]]), 1e-4, 1 - 1e-4))
        offsets = normal * np.take(_SCATTER, width)[:, None] * self.anchors.std(axis=0)
        return self._within_reach(self.anchors[anchor % len(self.anchors)] + offsets)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        change, spread, rewards = self.dynamics(network_inputs(self.action_rows, states, actions))
        shocks = self.shocks[np.searchsorted(np.cumsum(self.chances[:-1]), noise[:, 0])]
        following = self._within_reach(states + change + spread * shocks)
        return following, rewards, noise[:, 1] < self._ending_chances(following, actions)

    def _outcomes(self, states: Array, actions: Array) -> Outcomes:
        """A case for each shock that goes on and, if episodes can end, one for all that do."""
        change, spread, rewards = self.dynamics(network_inputs(self.action_rows, states, actions))
        following = self._within_reach((states + change)[:, None] + spread[:, None] * self.shocks)
        weights = np.broadcast_to(self.chances, following.shape[:2])
        terminated = np.zeros((len(states), self._case_count), dtype=bool)
        if self.ending is not None:
            # The shocks are small next to the range of states, so their mean stands for them all.
            ends = self._ending_chances(self.chances @ following, actions)[:, None]
            weights = np.hstack([weights * (1 - ends), ends])
            following = np.concatenate([following, following[:, :1]], axis=1)
            terminated[:, -1] = True
        return Outcomes(
            following, np.broadcast_to(rewards[:, None], weights.shape), terminated, weights
        )

    @property
    def _case_count(self) -> int:
        return len(self.chances) + (self.ending is not None)

    def _ending_chances(self, successors: Array, actions: Array) -> Array:
        if self.ending is None:
            return np.zeros(len(actions))
        return expit(
            self.ending(network_inputs(self.action_rows, successors, actions))[:, 0].astype(float)
        )

    def _within_reach(self, states: Array) -> Array:
        states = np.minimum(np.maximum(states, self.reach[0]), self.reach[1])
        return np.rint(states) if self.state_rows.integer else states


@saved("learned-table")
class LearnedTable(TabularModel):
    def refined(self, problem: Problem) -> Problem:
        return replace(super().refined(problem), estimated=True)


def network_inputs(rows: SpaceRows, states: Array, actions: Array) -> Array:
    """A few discrete actions may be labels with no order, so each gets an indicator as well."""
    if rows.scalar and 2 < rows.count <= _MAX_LABELS:
        return np.hstack([states, actions, actions == np.arange(rows.low[0], rows.high[0] + 1)])
    return np.hstack([states, actions])
