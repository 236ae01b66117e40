"""The policy that always takes one action: a first policy to improve, and a test for any other."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from falp.agents.fit import Policy
from falp.agents.runtime.streams import Purpose, stream
from falp.agents.simulation.returns import path_length, path_returns
from falp.agents.simulation.rollouts import ByPath, rollout
from falp.envs.core import Array, Problem, within_limits

_PATHS, _NEGLIGIBLE = 20, 0.05  # for each action, and the discount at which one is cut off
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
    starts, steps = problem.model.initial_states(_PATHS, rng), path_length(problem, _NEGLIGIBLE)

    def noise(paths: Array) -> Array:
        return problem.draw_noise(_PATHS, rng)[paths % _PATHS]

    path = rollout(problem, ByPath(decide), np.tile(starts, (count, 1)), noise, steps, True)
    return path_returns(problem, path, count * _PATHS, steps).reshape(count, _PATHS)
