"""The policy that always takes one action: a first policy to improve, and a test for any other."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from falp.agents.common.protocols import Policy
from falp.agents.common.streams import Purpose, stream
from falp.agents.sampling.rollouts import ByPath, rollout
from falp.envs.core.actions import within_limits
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_PATHS = 20
_SHARES = np.append(0.0, 2 ** -np.arange(0, 10, 0.5))  # a wide range may hide a small best action
_SPREAD = 8


@dataclass(frozen=True, eq=False)
class Constant:
    problem: Problem
    action: Array

    def decide(self, states: Array) -> Array:
        return within_limits(self.problem, states, np.tile(self.action, (len(states), 1)))


def best_constant(problem: Problem, seed: int) -> tuple[Constant, Array]:
    """The best of some actions, and its returns on the paths of `returns_on_few_paths`."""
    rows = problem.action_rows
    along = rows.nearest(rows.low + _SHARES[:, None] * (rows.high - rows.low))
    actions = np.unique(np.vstack([along, rows.spread(_SPREAD)]), axis=0)

    def all_at_once(states: Array, paths: Array) -> Array:
        return within_limits(problem, states, actions[paths // _PATHS])

    returns = _returns(problem, all_at_once, len(actions), seed)
    best = returns.mean(axis=1).argmax()
    return Constant(problem, actions[best]), returns[best]


def returns_on_few_paths(policy: Policy, seed: int) -> Array:
    return _returns(policy.problem, lambda states, _: policy.decide(states), 1, seed)[0]


def _returns(
    problem: Problem, decide: Callable[[Array, Array], Array], count: int, seed: int
) -> Array:
    """A row for each of `count` policies, which run side by side on the same starts and noise."""
    rng = stream(Purpose.VALIDATION, seed)
    starts, returns = problem.model.initial_states(_PATHS, rng), np.zeros(count * _PATHS)
    steps = problem.horizon or math.ceil(3 * problem.effective_horizon)

    def noise(paths: Array) -> Array:
        return problem.draw_noise(_PATHS, rng)[paths % _PATHS]

    copies = np.tile(starts, (count, 1))
    for step in rollout(problem, ByPath(decide), copies, noise, steps, True):
        returns[step.paths] += problem.discount**step.time * step.rewards
    return returns.reshape(count, _PATHS)
