"""The policy that always takes one action: a first policy to improve, and a test for any other."""

from dataclasses import dataclass

import numpy as np

from falp.agents.simulation.rollouts import ByPath, path_length, path_returns, rollout
from falp.envs.core import Array, Problem, within_limits

# The scan tries these shares of the range, since a wide range may hide a small best action.
_SHARES = np.append(0.0, 2 ** -np.arange(1, 10, 0.7))
# It also tries this many actions from all over the space.
_SPREAD = 8
# Each action gets this many paths, or a quarter as many if the model loops in Python.
_PATHS = 12
# A path is cut off when its discount has fallen to this.
_NEGLIGIBLE_DISCOUNT = 0.05


@dataclass(frozen=True, eq=False)
class Constant:
    problem: Problem
    action: Array

    def decide(self, states: Array) -> Array:
        return within_limits(self.problem, states, np.tile(self.action, (len(states), 1)))


def scanned_constant(
    problem: Problem, rng: np.random.Generator, steps: int | None = None
) -> Constant:
    """The best of some actions, which lie ever closer to each end of the range and its middle."""
    rows = problem.action_rows
    shares = _SHARES if problem.batched else _SHARES[::4]
    shares = np.concatenate([shares, 1 - shares, 0.5 + shares[2::2], 0.5 - shares[2::2]])
    along = rows.nearest(rows.low + shares[:, None] * (rows.high - rows.low))
    actions = np.unique(np.vstack([along, rows.spread(_SPREAD)]), axis=0)
    paths = _PATHS if problem.batched else _PATHS // 4
    steps = steps or path_length(problem, _NEGLIGIBLE_DISCOUNT)
    means = constant_returns(problem, actions, paths, rng, steps, steps)
    return Constant(problem, actions[means.argmax()])


def constant_returns(
    problem: Problem, actions: Array, paths: int, rng: np.random.Generator, steps: int, longest: int
) -> Array:
    """Each action's mean return, all on the same starts and noise, cut off as in `path_returns`."""
    starts = problem.model.initial_states(paths, rng)

    def decide(states: Array, numbers: Array) -> Array:
        return within_limits(problem, states, actions[numbers // paths])

    def noise(numbers: Array) -> Array:
        return problem.draw_noise(paths, rng)[numbers % paths]

    path = rollout(
        problem,
        ByPath(decide),
        np.tile(starts, (len(actions), 1)),
        noise,
        longest,
        True,
    )
    return path_returns(problem, path, len(actions) * paths, steps).reshape(-1, paths).mean(axis=1)
