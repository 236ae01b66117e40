"""The stopping decision, and the policy that makes it on a fitted value of continuing."""

from dataclasses import dataclass

import numpy as np

from falp.agents.common.protocols import Value
from falp.agents.policies.bellman import backup
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core.actions import action_masks
from falp.envs.core.checks import Array
from falp.envs.core.outcomes import Expectation
from falp.envs.core.problem import Problem
from falp.envs.core.stopping import Stopping
from falp.envs.core.symmetry import canonical


def stopping_of(problem: Problem) -> Stopping:
    assert problem.stopping is not None
    return problem.stopping


def continuation(
    problem: Problem, value: Value, states: Array, over: Expectation | None = None
) -> Array:
    """The value of not stopping. States that differ only in their order get exactly the same."""
    waiting = stopping_of(problem).wait_actions(states)
    return backup(problem, value, canonical(problem, states), waiting, over)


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
