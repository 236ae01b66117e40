"""The policy that acts by a one-step lookahead on a value function."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from falp.agents.common.memo import remembered
from falp.agents.common.protocols import Behaviour, Value
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.candidates import candidate_actions, searches
from falp.agents.policies.stopping import continuation, stop_or_continue, stopping_of
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem
from falp.envs.core.symmetry import canonical

V = TypeVar("V", bound=Value, covariant=True)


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
    """Takes the best-scoring of `actions` or, if it `searches`, the best that a search finds."""

    problem: Problem
    value: V
    actions: Array
    screen: Screen | None = None
    searches: bool = False

    @classmethod
    def of(cls, value: LinearValue, screen: Screen | None = None) -> "Greedy[LinearValue]":
        problem = value.basis.problem
        return Greedy(problem, value, candidate_actions(problem), screen, searches(problem))

    @cached_property
    def bellman(self) -> Bellman:
        return Bellman(self.problem, self.value, None if self.searches else self.actions)

    def scores(self, states: Array) -> Array:
        if self.problem.stopping is None:
            return self.bellman.scores(states)
        scores = self.bellman.scores(canonical(self.problem, states))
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
