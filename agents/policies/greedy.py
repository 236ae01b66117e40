"""The policies that act by a one-step lookahead on a value function, or by a stopping rule."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
from gymnasium import spaces

from falp.agents.core.fit import Behaviour, Value
from falp.agents.core.state_index import remembered
from falp.agents.policies.bellman import Bellman, backup
from falp.agents.policies.search import candidate_actions, searches
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Expectation, Problem, SpaceRows
from falp.envs.core.actions import action_masks
from falp.envs.core.stopping import Stopping

V = TypeVar("V", bound=Value, covariant=True)

# If a policy uses under this share of the candidates' range, finer candidates cover that part.
_SLIVER = 0.05
# That is done at most this many times, and judged at this many states.
_ZOOMS = 2
_TRIAL_STATES = 64


@saved("screen")
@dataclass(frozen=True, eq=False)
class Screen:
    """A regression of the value of continuing, which saves most lookaheads.

    The lookahead is made only where the payoff is within that date's margin of the regression.
    """

    continuation: LinearValue
    margins: Array


@saved("greedy")
@dataclass(frozen=True, eq=False)
class Greedy(Generic[V]):
    """Takes the best-scoring of `actions` or, if it `searches`, the best that a search finds.

    `typical` holds a usual action and its spread, if the search starts from there. `limits` holds
    the lowest and the highest action to consider, if those are narrower than the action space.
    """

    problem: Problem
    value: V
    actions: Array
    screen: Screen | None = None
    searches: bool = False
    typical: Array | None = None
    limits: Array | None = None

    @classmethod
    def of(
        cls,
        value: LinearValue,
        screen: Screen | None = None,
        typical: Array | None = None,
        limits: Array | None = None,
    ) -> "Greedy[LinearValue]":
        problem = value.basis.problem
        actions = candidate_actions(_with_action_limits(problem, limits))
        return Greedy(problem, value, actions, screen, searches(problem), typical, limits)

    def narrowed(self, states: Array) -> Self:
        """With finer candidates where it acts at these states, if that is a sliver of the range."""
        problem = self.problem
        policy = self
        rows = problem.action_rows
        if rows.size > 1 or rows.integer or problem.affine or not problem.batched:
            return self
        grid = self.actions[:, 0]
        for _ in range(_ZOOMS):
            step = grid[1] - grid[0]
            taken = policy.decide(states[:_TRIAL_STATES])
            if not step or np.ptp(taken) > _SLIVER * np.ptp(grid):
                break
            edges = np.clip([taken.min() - step, taken.max() + step], grid[0], grid[-1])
            grid = np.linspace(edges[0], edges[1], len(grid))
            policy = replace(self, actions=np.union1d(self.actions, grid)[:, None])
        return policy

    @cached_property
    def bellman(self) -> Bellman:
        problem = _with_action_limits(self.problem, self.limits)
        actions = None if self.searches else self.actions
        return Bellman(problem, self.value, actions, typical=self.typical)

    def scores(self, states: Array) -> Array:
        if self.problem.stopping is None:
            return self.bellman.scores(states)
        scores = self.bellman.scores(self.problem.canonical(states))
        # A stopping problem pays nothing negative, so a lower estimate is only error.
        return np.maximum(scores, 0.0, out=scores, where=scores > -np.inf)

    def decide(self, states: Array) -> Array:
        if self.problem.stopping is None:
            return self._best_actions(states)
        return stop_or_continue(self.problem.stopping, states, self._continuation)

    @cached_property
    def _best_actions(self) -> Behaviour:
        return remembered(self.bellman.best_actions, self.problem)

    def _continuation(self, states: Array) -> Array:
        if self.screen is None:
            return continuation(self.problem, self.value, states)
        values = self.screen.continuation(states)
        leads = np.abs(stopping_of(self.problem).payoffs(states) - values)
        close = leads < self.screen.margins[self.problem.dates_of(states)]
        if close.any():
            values[close] = continuation(self.problem, self.value, states[close])
        return values


def _with_action_limits(problem: Problem, limits: Array | None) -> Problem:
    if limits is None:
        return problem
    space = spaces.Box(limits[0], limits[1], dtype=np.float64)
    return replace(problem, action_rows=SpaceRows(space, "action"))


def stopping_of(problem: Problem) -> Stopping:
    assert problem.stopping is not None
    return problem.stopping


def continuation(
    problem: Problem, value: Value, states: Array, over: Expectation | None = None
) -> Array:
    """The value of not stopping. States that differ only in their order get exactly the same."""
    waiting = stopping_of(problem).wait_actions(states)
    return backup(problem, value, problem.canonical(states), waiting, over)


def sampled_continuation(problem: Problem, value: Value, states: Array, noise: Array) -> Array:
    """An unbiased estimate of the same, from rows of noise that are drawn for each state."""
    stopping = stopping_of(problem)
    outcomes = stopping.after_waiting(states, noise)
    control = stopping.control_variate(value, states, outcomes)
    return problem.discount * (outcomes.mean_value(value) + control)


def stops(payoffs: Array, continuing: Array) -> Array:
    """Whether to stop. A payoff of zero is never taken, since waiting costs nothing."""
    return payoffs > np.maximum(continuing, 0.0)


def stop_or_continue(stopping: Stopping, states: Array, continuing: Value) -> Array:
    """The action at each state. `continuing` is asked only where stopping pays."""
    payoffs, actions = stopping.payoffs(states), stopping.wait_actions(states)
    paying = np.flatnonzero(payoffs > 0)
    if len(paying):
        actions[paying[stops(payoffs[paying], continuing(states[paying]))]] = stopping.action
    return actions


@saved("stopping-rule")
@dataclass(frozen=True, eq=False)
class StoppingRule:
    """Only continuing is fitted. The value is the larger of that and the exact payoff."""

    continuation: LinearValue

    @property
    def problem(self) -> Problem:
        return self.continuation.basis.problem

    @property
    def actions(self) -> Array:
        return np.array([[0.0], [1.0]])

    def value(self, states: Array) -> Array:
        return np.maximum(stopping_of(self.problem).payoffs(states), self.continuation(states))

    def scores(self, states: Array) -> Array:
        scores = np.repeat(np.maximum(self.continuation(states), 0.0)[:, None], 2, axis=1)
        stopping, allowed = stopping_of(self.problem), self.problem.model.may_stop(states)
        scores[allowed, stopping.action] = stopping.payoffs(states[allowed])
        return np.where(action_masks(self.problem, states, self.actions), scores, -np.inf)

    def decide(self, states: Array) -> Array:
        return stop_or_continue(stopping_of(self.problem), states, self.continuation)
