"""A finite problem as arrays: the states that can be reached, and where each action leads."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from falp.agents.core.state_index import ABSENT, StateIndex
from falp.envs.adapters.tabular import TabularModel
from falp.envs.core import Array, Problem, random_actions
from falp.envs.core.actions import action_masks, has_a_choice, require_a_choice
from falp.envs.core.hints import check_dates
from falp.envs.core.problem import Finite
from falp.envs.core.starts import random_state
from falp.utils import checks
from falp.utils.compiler import compiled

# This is the target of a case that terminates.
END = ABSENT

_ROWS_AT_ONCE = 65_536
# A scout tries this many random moves from each state, for at most this many layers.
_SCOUT_DRAWS = 4
_SCOUT_LAYERS = 2000
# A gap between two states is rounding if it is below this share of a step's largest move.
_MERGED_SHARE = 1e-4
# Each layer of the search has an overhead, so after this many the whole space is added.
_SLOW_LAYERS = 1000


class TooLarge(ValueError):
    """The problem is not finite, or is beyond the limit."""


class Limit(NamedTuple):
    # Transitions are counted as states times actions times cases.
    transitions: float
    states: int
    # A layer holds the states that are equally many steps from the start.
    layers: int


@dataclass(frozen=True, eq=False)
class TransitionTable:
    """Only a pair's own successors are held, so the size grows with states and not their square."""

    problem: Problem
    states: Array
    actions: Array
    # There is a row for each state and a column for each action. A forbidden pair has minus
    # infinity.
    rewards: Array
    # These say where each pair's cases begin in `targets`, and last where all of them end.
    offsets: Array
    # Each case has the number of its next state, or END.
    targets: Array
    # Each case has a chance. If all pairs share the same chances, only one pair's are held.
    chances: Array
    # This state is a start, so its value sets the scale of an error that matters.
    first: int = 0

    def moves(self, pairs: Array) -> sparse.csr_array:
        """The chance of each next state (column) for these pairs, by their flat numbers."""
        edges = np.append(0, np.cumsum(self.offsets[pairs + 1] - self.offsets[pairs]))
        columns, entries = np.empty(edges[-1], dtype=np.int32), np.empty(edges[-1])
        _gather(self.offsets, self.targets, self.chances, pairs, columns, entries)
        return sparse.csr_array(
            (entries, columns, edges.astype(np.int32)), (len(pairs), len(self.states))
        )

    @property
    def whole_space(self) -> bool:
        space, horizon = self.problem.state_rows, self.problem.horizon
        dates = space.high[-1] - space.low[-1] + 1
        # No states lie beyond the horizon.
        live = 1.0 if horizon is None else min(horizon / dates, 1.0)
        return space.integer and len(self.states) >= round(space.count * live)


@compiled
def _gather(
    offsets: Array, targets: Array, chances: Array, pairs: Array, columns: Array, entries: Array
) -> None:
    """Copy these pairs' cases. One that terminates is listed with no chance."""
    alike = int(chances.size != targets.size)
    used = 0
    for pair in pairs:
        for case in range(offsets[pair], offsets[pair + 1]):
            columns[used] = max(targets[case], 0)
            entries[used] = chances[case - alike * offsets[pair]] * (targets[case] >= 0)
            used += 1


def own_table(problem: Problem, first: int) -> TransitionTable | None:
    """A model that is already a table needs no search, if a discount makes every value finite."""
    model = problem.model
    if not (isinstance(model, TabularModel) and model.is_plain and problem.horizon is None):
        return None
    rewards = model.mean_rewards.reshape(model.counts.shape)
    if problem.discount == 1 or (problem.constrained and (rewards == -np.inf).all(axis=1).any()):
        return None
    targets = model.next_states.astype(np.int32, copy=False)
    if model.terminated.any():
        targets = np.where(model.terminated, np.int32(END), targets)
    states, actions = problem.state_rows.whole_numbers(), problem.action_rows.whole_numbers()
    arrays = rewards, model.offsets, targets, model.probabilities
    return TransitionTable(problem, states, actions, *arrays, first)


def require_finite(problem: Problem) -> Finite:
    if problem.finite is None:
        raise TooLarge(
            "env cannot be solved exactly: its steps are random, and its model lists no "
            "noise_cases. Add them if the noise is finite, or use AdaptiveFALP."
        )
    if not problem.action_rows.integer:
        raise TooLarge(
            "env cannot be solved exactly: its actions are continuous. Use AdaptiveFALP."
        )
    return problem.finite


class Enumeration:
    """A breadth-first search from the starts, which come first in the numbering.

    If `pruned`, it follows only the model's promising actions.
    """

    def __init__(self, problem: Problem, starts: Array, limit: Limit, pruned: bool) -> None:
        rows = problem.action_rows
        self.problem = problem
        self.limit = limit
        self.finite = require_finite(problem)
        self.cases = self.finite.expectation.size
        self.mean_cases = self.finite.mean_cases or self.cases
        self.promising = self.finite.promising if pruned else None
        self.most = int(min(limit.states, limit.transitions / rows.count / self.mean_cases))
        self.space_fits = problem.state_rows.count <= self.most
        if not self.space_fits:
            self._scout(starts)
        self.actions = rows.grid(int(rows.count))
        self.index = StateIndex(problem.state_rows)
        self.done = 0
        self.index.add(starts)
        self.parts: list[tuple[Array, ...]] = []
        self.reached = 0

    def reachable(self) -> None:
        self._search(may_add_all=True)
        self.reached = self.done

    @property
    def on_whole_numbers(self) -> bool:
        """Whether the states so far are mostly whole, as many are in a `Box` of floats."""
        return bool((self.index.states % 1 == 0).all(axis=1).mean() > 0.3)

    def whole_space(self) -> None:
        self._add_whole_space()
        self._search(may_add_all=False)

    def _search(self, may_add_all: bool) -> None:
        for layer in itertools.count():
            if self.done == len(self.index):
                return
            if layer == _SLOW_LAYERS and self.space_fits and may_add_all:
                self._add_whole_space()
            if layer == self.limit.layers:
                raise self._refusal(f"states more than {layer:,} steps from the start")
            self._expand(len(self.index))

    def table(self, count: int | None = None) -> TransitionTable:
        """The first `count` states, which must lead to no others."""
        count = count or self.done
        self.parts = [tuple(map(np.concatenate, zip(*self.parts, strict=True)))]
        rewards, counts, targets, chances = self.parts[0]
        offsets = np.append(0, np.cumsum(counts[:count], dtype=np.int64))
        listed = self.problem.listed_noise
        held = slice(offsets[-1])
        arrays = rewards[:count], offsets, targets[held], listed[1] if listed else chances[held]
        return TransitionTable(
            self.problem, self.index.states[:count].copy(), self.actions, *arrays
        )

    def _add_whole_space(self) -> None:
        states = self.problem.state_rows.whole_numbers()
        if self.problem.horizon is not None:
            states = states[states[:, -1] < self.problem.horizon]
        self.index.add(states[has_a_choice(self.problem, states)])

    def _expand(self, stop: int) -> None:
        chunk = max(_ROWS_AT_ONCE // (len(self.actions) * self.cases), 1)
        before = random_state()
        while self.done < stop:
            known = len(self.index)
            states = self.index.states[self.done : stop][:chunk]
            part = self._transitions(states)
            self.problem.state_rows.parse(self.index.states[known:], "step's next state")
            if len(self.index) > self.most:
                raise self._refusal(f"more than {self.most:,} reachable states")
            self.parts.append(part)
            self.done += len(states)
        if random_state() != before:
            raise ValueError("step drew a random number of its own; use only its noise argument")

    def _transitions(self, states: Array) -> tuple[Array, ...]:
        """The rewards and the number of cases of each pair, and each case's target and chance."""
        problem = self.problem
        masks = action_masks(problem, states, self.actions, self.promising)
        require_a_choice(states, masks.any(axis=1))
        rows, columns = np.nonzero(masks)
        outcomes = self.finite.expectation.outcomes(states[rows], self.actions[columns])
        possible = outcomes.weights > 0
        width = outcomes.weights.shape[1]
        over = (outcomes.terminated | ~possible).ravel()
        following = outcomes.states.reshape(len(over), -1)
        if problem.horizon is not None:
            check_dates(problem, np.repeat(states[rows], width, axis=0), following, over)
        rewards, counts = np.full(masks.shape, -np.inf), np.zeros(masks.shape, dtype=np.int32)
        rewards[masks] = checks.finite_array("step's reward", outcomes.mean_rewards)
        targets = self.index.add(following, skip=over)
        if not problem.state_rows.integer:
            self._refuse_merged(states[rows], outcomes.states, targets)
        if problem.listed_noise is not None:
            counts[masks] = width
            return rewards, counts, targets, np.empty(0)
        counts[masks] = possible.sum(axis=1)
        return rewards, counts, targets[possible.ravel()], outcomes.weights[possible]

    def _refuse_merged(self, states: Array, following: Array, targets: Array) -> None:
        """States with one observation count as one, which is sound only if rounding parted them."""
        live = np.flatnonzero(targets != END)
        reached = following.reshape(len(targets), -1)[live]
        if np.array_equal(listed := self.index.states.take(targets[live], axis=0), reached):
            return
        gaps = np.abs(listed - reached)
        moves = np.abs(reached - states[live // following.shape[1]])
        apart = gaps > np.clip(_MERGED_SHARE * moves.max(axis=0), 1e-12, 0.5) + 1e-12 * np.abs(
            listed
        )
        if apart.any():
            row = apart.any(axis=1).argmax()
            raise TooLarge(
                f"env cannot be solved exactly: the states {listed[row].tolist()} and "
                f"{reached[row].tolist()} have the same observation. Give the observation space "
                "the dtype float64, or measure the state from a nearer origin."
            )

    def _scout(self, starts: Array) -> None:
        """Follow only a few moves from each state, which finds a hopeless size far sooner."""
        problem = self.problem
        rng = np.random.default_rng(0)
        index = StateIndex(problem.state_rows)
        done = 0
        index.add(starts)
        for _ in range(_SCOUT_LAYERS):
            if len(index) > self.most:
                raise self._refusal(f"more than {self.most:,} reachable states")
            if done == len(index):
                return
            frontier = index.states[done : done + _ROWS_AT_ONCE]
            states = np.repeat(frontier, _SCOUT_DRAWS, axis=0)
            done = done + len(frontier)
            listed = problem.listed_noise
            noise = (
                rng.choice(listed[0], len(states))
                if listed
                else problem.draw_noise(len(states), rng)
            )
            actions = random_actions(problem, states, rng)
            following, _, ended = problem.step(states, actions, noise)
            if self.promising is not None:
                ended = ended | ~self.promising(states, actions)
            index.add(following, skip=ended)

    def _refusal(self, found: str) -> TooLarge:
        states, actions = self.problem.state_rows.count, self.problem.action_rows.count
        whole = ""
        if math.isfinite(states):
            gigabytes = states * actions * (8 * self.mean_cases + 16) / 1e9
            whole = f" Its whole space of {states:,.0f} states would need {gigabytes:,.1f} GB."
        return TooLarge(
            f"env is too large to solve exactly: it has {found}, each with {actions:,.0f} actions "
            f"and {self.cases:,} noise cases.{whole} The limits are {self.limit.states:,} states "
            f"and {self.limit.transitions:,.0f} transitions. Use AdaptiveFALP(exact=False)."
        )
