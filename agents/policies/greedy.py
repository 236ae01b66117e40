"""The policy that acts by a one-step lookahead on a value function."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from falp.agents.common.memo import remembered
from falp.agents.common.protocols import Behaviour, Value
from falp.agents.policies.bellman import Bellman, continuation
from falp.agents.policies.candidates import candidate_actions
from falp.agents.policies.stopping import stop_or_continue
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array
from falp.envs.core.model import Model, dates_of
from falp.envs.core.stopping import stop_rewards
from falp.envs.core.symmetry import canonical

V = TypeVar("V", bound=Value, covariant=True)


@saved("screen")
@dataclass(frozen=True, eq=False)
class Screen:
    """A cheap estimate of continuing, trusted when the payoff is beyond that date's margin."""

    continuation: LinearValue
    margins: Array


@saved("greedy")
@dataclass(frozen=True, eq=False)
class Greedy(Generic[V]):
    """Takes the best-scoring of `actions`."""

    model: Model
    value: V
    actions: Array
    screen: Screen | None = None

    @classmethod
    def of(cls, value: LinearValue, screen: Screen | None = None) -> "Greedy[LinearValue]":
        return Greedy(value.basis.model, value, candidate_actions(value.basis.model), screen)

    @cached_property
    def bellman(self) -> Bellman:
        return Bellman(self.model, self.value, self.actions)

    def scores(self, states: Array) -> Array:
        if self.model.stop_action is None:
            return self.bellman.scores(states)
        scores = self.bellman.scores(canonical(self.model, states))
        # A stopping problem pays nothing negative, so a lower estimate is only error.
        return np.maximum(scores, 0.0, out=scores, where=scores > -np.inf)

    def decide(self, states: Array) -> Array:
        if self.model.stop_action is None:
            return self._best_actions(states)
        return stop_or_continue(self.model, states, self._continuation)

    @cached_property
    def _best_actions(self) -> Behaviour:
        return remembered(self.bellman.best_actions, self.model)

    def _continuation(self, states: Array) -> Array:
        if self.screen is None:
            return continuation(self.model, self.value, states)
        values = self.screen.continuation(states)
        leads = np.abs(stop_rewards(self.model, states) - values)
        close = leads < self.screen.margins[dates_of(self.model, states)]
        if close.any():
            values[close] = continuation(self.model, self.value, states[close])
        return values
