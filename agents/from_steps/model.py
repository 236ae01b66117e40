"""A model that is estimated from a log, on which the agents then run as on any other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.special import expit, ndtri

from falp.agents.core.defaults import Effort, Estimate
from falp.agents.from_steps.network import Network
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Expectation, Problem, SpaceRows, describe
from falp.envs.core.actions import by_entry, flag_columns
from falp.envs.core.noise import Outcomes

# Each row runs a network, whose errors add up along a path and soon outweigh a finer fit's gains.
_EFFORT = Effort(
    constraints=16_000,
    most_features=150,
    feature_batches=3,
    action_intervals=20,
    rounds=3,
    validation_paths=48,
    negligible_discount=0.05,
)
# A draft is not simulated, since the real steps that follow it show more.
_DRAFT = replace(
    _EFFORT,
    constraints=8000,
    most_features=100,
    feature_batches=2,
    simulates_cheaply=False,
    rounds=1,
)
# With much noise, good policies differ by little, and it takes rows where they go to find the best.
_NOISY = replace(_EFFORT, feature_batches=6, action_intervals=32)
_NOISY_DRAFT = replace(_DRAFT, feature_batches=3, simulates_cheaply=True)
# A model that needs more shocks than this counts as noisy.
_FEW_SHOCKS = 3
# Hardly any of the log's own pairs has a novelty above this.
_UNSUPPORTED = 0.5
# This caps the uncertainty penalty, which would otherwise drown the rewards.
_MAX_NOVELTY = 3.0
# A sampled state is a logged one plus noise of one of these sizes, in the log's deviations.
# The widest covers where an unusual action leads. With no rows there, an LP is nearly unbounded.
_SCATTER = (0.0, 0.0, 0.1, 0.1, 0.2, 0.3, 0.6, 1.2)
# Up to this many discrete actions each get an indicator among the network's inputs.
_MAX_LABELS = 32
# A mask may depend on more than the state. So the model forbids only what is nearly always masked.
_LEAST_LOG_ODDS = -2.0


@saved("dynamics")
@dataclass(frozen=True, eq=False)
class Dynamics:
    """Linear heads on a network's features of a state and an action.

    Attributes:
        means: The weights that give the mean change of state, and then the mean reward.
        spreads: The weights that give the size of the noise on the change of state.
        whitening: It scales the log's features to a length of at most about one. A pair's length
            beyond one is its novelty.
        uncertainty_penalty: The reward that is lost for each unit of novelty.
        highest_reward: The highest in the log. A regression may predict more, but wrongly.
    """

    network: Network
    means: Array
    spreads: Array
    whitening: Array
    uncertainty_penalty: float
    highest_reward: float | None = None

    def __call__(self, inputs: Array) -> tuple[Array, Array, Array]:
        """The mean change of state, its spread, and the mean reward less its penalty."""
        heads, size = self._heads(inputs), self.spreads.shape[1]
        penalties = self.uncertainty_penalty * _novelty(heads[:, 2 * size + 1 :])
        spreads = np.maximum(heads[:, size + 1 : 2 * size + 1], 0)
        rewards = np.minimum(heads[:, size], self._ceiling)
        return heads[:, :size], spreads, rewards - penalties

    def novelty(self, inputs: Array) -> Array:
        """How far each pair lies beyond the log's, which is zero for nearly all of those."""
        return _novelty(self._heads(inputs)[:, -self.whitening.shape[1] :])

    def pullback(
        self, inputs: Array, by_change: Array, by_spread: Array, by_reward: Array
    ) -> Array:
        """From a function's gradients in the results of a call, its gradient in the inputs."""
        heads, size = self._heads(inputs), self.spreads.shape[1]
        white, spreading = heads[:, 2 * size + 1 :], heads[:, size + 1 : 2 * size + 1] > 0
        novelty = _novelty(white)[:, None]
        by_white = -self.uncertainty_penalty * by_reward * (novelty > 0) * white / (1 + novelty)
        by_reward = by_reward * (heads[:, size, None] < self._ceiling)
        slopes = np.hstack([by_change, by_reward, by_spread * spreading, by_white])
        return self._heads.pullback(inputs, slopes)

    @property
    def _ceiling(self) -> float:
        return np.inf if self.highest_reward is None else self.highest_reward

    @cached_property
    def _heads(self) -> Network:
        heads = np.hstack([self.means, self.spreads, self.whitening])
        return self.network.with_output(heads[1:], heads[0])


def _novelty(white: Array) -> Array:
    lengths = np.sqrt(np.einsum("ij,ij->i", white, white), dtype=float)
    return np.minimum(np.maximum(lengths - 1, 0), _MAX_NOVELTY)


@saved("learned-model")
@dataclass(eq=False)
class LearnedModel(Estimate):
    """The next state is its mean plus its spread times one of a few `shocks`, kept within `reach`.

    Whether it ends the episode has a probability, which expectations use as a weight.

    Attributes:
        ending: It gives the log-odds of an ending, from the next state and the action.
        reach: The lowest and the highest value of each entry of the state.
        anchors: Some of the log's states, near which states are sampled.
        untried: The discrete actions that the log lacks, and that are therefore forbidden.
        masking: It gives the log-odds of each flag of a state's mask.
        whole: The entries to round. By default they are all those of an integer space.
        draft: Whether the model's policy serves mainly to gather more steps.
        errors: Many equally likely shocks, if the steps are noisy. Paths draw from these, and so
            meet the rare large ones that take a policy beyond the log. Expectations use the few.
    """

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    discount: float
    dynamics: Dynamics
    ending: Network | None
    shocks: Array
    chances: Array
    reach: Array
    anchors: Array
    starts: Array
    untried: Array
    masking: Network | None = None
    whole: Array | None = None
    draft: bool = False
    errors: Array | None = None

    noise_dim = 2

    def __post_init__(self) -> None:
        self.state_rows = SpaceRows(self.observation_space, "observation", nested=True)
        self.action_rows = SpaceRows(self.action_space, "action")
        whole = self.state_rows.integer if self.whole is None else self.whole
        self._rounded = np.flatnonzero(np.broadcast_to(whole, self.state_rows.size))
        self._limits = np.cumsum(self.chances[:-1])

    def refined(self, problem: Problem) -> Problem:
        return replace(
            problem,
            constrained=len(self.untried) > 0 or self.masking is not None,
            own_expectation=Expectation(self._outcomes, self._case_count),
            estimated=True,
            open_ended=True,
        )

    @property
    def effort(self) -> Effort:
        draft, final = (_NOISY_DRAFT, _NOISY) if self.noisy else (_DRAFT, _EFFORT)
        return draft if self.draft else final

    @property
    def noisy(self) -> bool:
        return len(self.shocks) > _FEW_SHOCKS

    def allowed(self, states: Array, actions: Array) -> Array:
        rows = self.action_rows
        if self.masking is None:
            return ~np.isin(actions[:, 0], self.untried)
        odds = self.masking(states)
        odds[:, (self.untried - rows.low[0]).astype(int)] = -np.inf
        # The likeliest value of each entry is always allowed, so that no state is left without one.
        masks = [
            part >= np.minimum(part.max(axis=1, keepdims=True), _LEAST_LOG_ODDS)
            for part in by_entry(rows, odds)
        ]
        return np.min(np.take_along_axis(np.hstack(masks), flag_columns(rows, actions), 1), axis=1)

    def unsupported(self, states: Array, actions: Array) -> Array:
        """Which pairs are unlike any in the log."""
        novelty = self.dynamics.novelty(network_inputs(self.action_rows, states, actions))
        # Beyond the log's range the model holds states back, which hides where they were going.
        edges = (self.reach > self.state_rows.low) & (self.reach < self.state_rows.high)
        edges[:, self._rounded] = False  # Whole entries reach no further than the log's own.
        held = ((states == self.reach[:, None]) & edges[:, None]).any(axis=(0, 2))
        return held | (novelty > _UNSUPPORTED)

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
        shocks = self._drawn_shocks(noise)
        following = self._within_reach(states + change + spread * shocks)
        return following, rewards, noise[:, 1] < self._ending_chances(following, actions)

    def unpenalised(self) -> Problem:
        return describe(
            replace(
                self, dynamics=replace(self.dynamics, uncertainty_penalty=0.0, highest_reward=None)
            )
        )

    def pullback(self, states: Array, actions: Array, noise: Array, slopes: Array) -> Array:
        """From a gradient in `step`'s next state and reward, the one in its state and action."""
        by_state, shocks = slopes[:, :-1], self._drawn_shocks(noise)
        inputs = network_inputs(self.action_rows, states, actions)
        gradients = self.dynamics.pullback(inputs, by_state, by_state * shocks, slopes[:, -1:])
        gradients[:, : states.shape[1]] += by_state
        return gradients

    def _drawn_shocks(self, noise: Array) -> Array:
        if self.errors is None:
            return self.shocks[self._limits.searchsorted(noise[:, 0])]
        return self.errors[(noise[:, 0] * len(self.errors)).astype(int) % len(self.errors)]

    def _outcomes(self, states: Array, actions: Array) -> Outcomes:
        """A case for each shock that goes on and, if episodes can end, one for all that do."""
        change, spread, rewards = self.dynamics(network_inputs(self.action_rows, states, actions))
        following = self._within_reach((states + change)[:, None] + spread[:, None] * self.shocks)
        shape = len(states), self._case_count
        weights, terminated = np.empty(shape), np.zeros(shape, dtype=bool)
        weights[:, : len(self.chances)] = self.chances
        if self.ending is not None:
            # The shocks are small next to the range of states, so their mean stands for them all.
            weights[:, -1] = self._ending_chances(self.chances @ following, actions)
            weights[:, :-1] *= 1 - weights[:, -1:]
            following = np.concatenate([following, following[:, :1]], axis=1)
            terminated[:, -1] = True
        return Outcomes(following, rewards[:, None].repeat(shape[1], axis=1), terminated, weights)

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
        if len(self._rounded):
            states[..., self._rounded] = np.rint(states[..., self._rounded])
        return states


def network_inputs(rows: SpaceRows, states: Array, actions: Array) -> Array:
    """A few discrete actions may be labels with no order, so each gets an indicator as well."""
    if rows.scalar and 2 < rows.count <= _MAX_LABELS:
        labels = np.arange(rows.low[0], rows.high[0] + 1)
        return np.concatenate([states, actions, actions == labels], axis=1)
    return np.concatenate([states, actions], axis=1)
