"""A finite problem as arrays: the states that can be reached, and where each action leads."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from falp.agents.runtime.state_index import ABSENT, StateIndex
from falp.envs.core import Array, Problem, checks, random_actions
from falp.envs.core.actions import action_masks, has_a_choice, require_a_choice
from falp.envs.core.hints import check_dates
from falp.envs.core.problem import Finite
from falp.envs.core.starts import random_state

END = ABSENT  # the target of a case that terminates

_ROWS_AT_ONCE = 65_536
_SCOUT_DRAWS, _SCOUT_LAYERS = 4, 2000
_SLOW_LAYERS = 1000  # each layer has an overhead, so past this many the whole space is added


class TooLarge(ValueError):
    """The problem is not finite, or is beyond the limit."""


class Limit(NamedTuple):
    transitions: float  # states times actions times cases
    states: int
    layers: int  # steps from the start


@dataclass(frozen=True, eq=False)
class TransitionTable:
    """Only a pair's own successors are held, so the size grows with states and not their square."""

    problem: Problem
    states: Array
    actions: Array
    rewards: Array  # (states, actions), and minus infinity if forbidden
    targets: Array  # (states, actions, cases): a state's number, or END
    chances: Array  # like `targets`, or (1, 1, cases) if all pairs share them

    @property
    def whole_space(self) -> bool:
        space, horizon = self.problem.state_rows, self.problem.horizon
        dates = space.high[-1] - space.low[-1] + 1
        live = 1.0 if horizon is None else min(horizon / dates, 1.0)  # none lie beyond the horizon
        return space.integer and len(self.states) >= round(space.count * live)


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
        self.problem, self.limit, self.finite = problem, limit, require_finite(problem)
        self.cases = self.finite.expectation.size
        self.promising = self.finite.promising if pruned else None
        self.most = int(min(limit.states, limit.transitions / rows.count / self.cases))
        self.space_fits = problem.state_rows.count <= self.most
        if not self.space_fits:
            self._scout(starts)
        self.actions = rows.grid(int(rows.count))
        self.index, self.done = StateIndex(problem.state_rows), 0
        self.index.add(starts)
        self.parts: list[tuple[Array, Array, Array]] = []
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
        rewards, targets, chances = zip(*self.parts, strict=True)
        if self.problem.listed_noise is not None:
            chances = chances[:1]
        self.parts = [(np.concatenate(rewards), np.concatenate(targets), np.concatenate(chances))]
        arrays = (array[:count] for array in self.parts[0])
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
            known, states = len(self.index), self.index.states[self.done : stop][:chunk]
            part = self._transitions(states)
            self.problem.state_rows.parse(self.index.states[known:], "step's next state")
            if len(self.index) > self.most:
                raise self._refusal(f"more than {self.most:,} reachable states")
            self.parts.append(part)
            self.done += len(states)
        if random_state() != before:
            raise ValueError("step drew a random number of its own; use only its noise argument")

    def _transitions(self, states: Array) -> tuple[Array, Array, Array]:
        problem, shape = self.problem, (len(states), len(self.actions), self.cases)
        masks = action_masks(problem, states, self.actions, self.promising)
        require_a_choice(states, masks.any(axis=1))
        rows, columns = np.nonzero(masks)
        outcomes = self.finite.expectation.outcomes(states[rows], self.actions[columns])
        over = (outcomes.terminated | (outcomes.weights == 0)).ravel()
        following = outcomes.states.reshape(len(over), -1)
        if problem.horizon is not None:
            check_dates(problem, np.repeat(states[rows], self.cases, axis=0), following, over)
        rewards, targets = np.full(shape[:2], -np.inf), np.full(shape, END, dtype=np.int32)
        rewards[masks] = checks.finite_array("step's reward", outcomes.mean_rewards)
        targets[masks] = self.index.add(following, skip=over).reshape(-1, self.cases)
        if problem.listed_noise is not None:
            return rewards, targets, problem.listed_noise[1][None, None]
        chances = np.zeros(shape)
        chances[masks] = outcomes.weights
        return rewards, targets, chances

    def _scout(self, starts: Array) -> None:
        """Follow only a few moves from each state, which finds a hopeless size far sooner."""
        problem, rng = self.problem, np.random.default_rng(0)
        index, done = StateIndex(problem.state_rows), 0
        index.add(starts)
        for _ in range(_SCOUT_LAYERS):
            if len(index) > self.most:
                raise self._refusal(f"more than {self.most:,} reachable states")
            if done == len(index):
                return
            frontier = index.states[done : done + _ROWS_AT_ONCE]
            states, done = np.repeat(frontier, _SCOUT_DRAWS, axis=0), done + len(frontier)
            listed = problem.listed_noise
            noise = (
                rng.choice(listed[0], len(states))
                if listed
                else problem.draw_noise(len(states), rng)
            )
            actions = random_actions(problem, states, rng)
            following, _, ended = problem.model.step(states, actions, noise)
            if self.promising is not None:
                ended = ended | ~self.promising(states, actions)
            index.add(following, skip=ended)

    def _refusal(self, found: str) -> TooLarge:
        states, actions = self.problem.state_rows.count, self.problem.action_rows.count
        whole = ""
        if math.isfinite(states):
            gigabytes = states * actions * (8 * self.cases + 16) / 1e9
            whole = f" Its whole space of {states:,.0f} states would need {gigabytes:,.1f} GB."
        return TooLarge(
            f"env is too large to solve exactly: it has {found}, each with {actions:,.0f} actions "
            f"and {self.cases:,} noise cases.{whole} The limits are {self.limit.states:,} states "
            f"and {self.limit.transitions:,.0f} transitions. Use AdaptiveFALP(exact=False)."
        )
