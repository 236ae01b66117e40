"""Policy iteration, and a proof of how near its answer is.

Any U with U >= TU lies above the optimal values. With discounting, V plus its largest residual
times the effective horizon is such a U. Where that is too coarse, because values differ greatly in
size or nothing is discounted, U is the solution of the problem with a tiny bonus on each reward.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from falp.agents.common import progress
from falp.agents.common.errors import SolverError
from falp.agents.exact.finite import FiniteProblem
from falp.agents.exact.linear import policy_values
from falp.agents.exact.sweeps import REST, TIE, spread_ending, sweep
from falp.envs.core.checks import Array

_MAX_ITERATIONS = 1000
_CHEAP_SWEEPS = 2e7  # transitions that extra sweeps may cover between two linear solves
_ROUNDING = 1e-15
_GOOD_ENOUGH = 1e-7  # of the value at the start


class Optimum(NamedTuple):
    values: Array
    choices: Array  # of an optimal policy
    ceilings: Array  # proved to lie above the optimal values, by more than `values` can err
    violation: float  # the largest Bellman residual of `values`
    iterations: int


def optimum(problem: FiniteProblem) -> Optimum:
    episodic = problem.model.effective_horizon == np.inf
    idle = _idle_pairs(problem) if episodic else np.zeros(problem.rewards.shape, dtype=bool)
    choices = _ending_policy(problem, idle) if episodic else problem.rewards.argmax(axis=1)
    values, iterations = _iterate(problem, choices, np.zeros(len(choices)))
    residuals = np.abs(_backups(problem, values, choices) - values)
    ceilings = _ceilings(problem, values, choices.copy(), residuals, idle)
    choices = np.where(choices == REST, idle.argmax(axis=1), choices)
    return Optimum(values, choices, ceilings, float(residuals.max()), iterations)


def _iterate(problem: FiniteProblem, choices: Array, values: Array) -> tuple[Array, int]:
    """Improve `choices` in place until no state gains, and return their values."""
    model, values = problem.model, values.copy()
    arrays = problem.rewards, problem.targets, problem.chances, float(model.discount)
    if model.horizon is not None:  # latest dates first, so one sweep is exact
        order = np.argsort(-problem.states[:, -1], kind="stable")
        sweep(*arrays, order, values, values, choices)
        return values, 1
    order = np.arange(len(values))[::-1].copy()
    sweeps = int(np.clip(_CHEAP_SWEEPS / problem.targets.size, 1, 30))
    rough = model.discount < 1
    for iteration in range(1, _MAX_ITERATIONS + 1):
        if model.discount == 1:
            _refuse_endless_gains(problem, choices)
        values = policy_values(problem, choices, values, rough)
        improved = values.copy()
        if not sweep(*arrays, order, improved, improved, choices):
            if not rough:
                break
            rough = False
            continue
        for _ in range(sweeps - 1):
            sweep(*arrays, order, improved, improved, choices)
        values, rough = improved, rough and iteration < 30
        progress.advance(0.5 / iteration**2)
    return values, iteration


def _backups(problem: FiniteProblem, values: Array, choices: Array) -> Array:
    backups, order = np.empty(len(values)), np.arange(len(values))
    arrays = problem.rewards, problem.targets, problem.chances, float(problem.model.discount)
    sweep(*arrays, order, values, backups, choices.copy())
    return backups


def _ceilings(
    problem: FiniteProblem, values: Array, choices: Array, residuals: Array, idle: Array
) -> Array:
    rewards = np.where(choices == REST, 0.0, problem.rewards[np.arange(len(choices)), choices])
    sizes = np.abs(values) + np.abs(rewards) + abs(values[0])
    if math.isfinite(horizon := problem.model.effective_horizon):
        shift = (residuals + _ROUNDING * sizes).max() * horizon
        if shift <= _GOOD_ENOUGH * abs(values[0]):
            return values + shift
    for share in (1e-12, 1e-10, 1e-8, 1e-6):
        # A bonus for idling would add up without end. Those pairs hold with equality anyway.
        bonus = (share * sizes + 2 * residuals)[:, None] * ~idle
        raised, _ = _iterate(replace(problem, rewards=problem.rewards + bonus), choices, values)
        if (
            _backups(problem, raised, choices) <= raised + 2 * TIE * (sizes + np.abs(raised))
        ).all():
            return np.maximum(raised, values)
    raise SolverError("Policy iteration could not prove its answer; rescale the largest rewards")


def _idle_pairs(problem: FiniteProblem) -> Array:
    """The pairs that can be part of earning exactly nothing for ever."""
    idle = problem.rewards == 0
    chances = np.broadcast_to(problem.chances, problem.targets.shape)
    while True:
        pairs, resting = np.nonzero(idle), np.append(idle.any(axis=1), False)  # END is last
        stays = (resting[problem.targets[pairs]] | (chances[pairs] == 0)).all(axis=1)
        if stays.all():
            return idle
        idle[pairs] = stays


def _ending_policy(problem: FiniteProblem, idle: Array) -> Array:
    """A first policy under which every state ends or comes to rest, so that its values exist."""
    ending, choices = np.asarray(idle.any(axis=1)), np.full(len(idle), REST)
    spread_ending(problem.rewards, problem.targets, problem.chances, ending, choices, True)
    if not ending.all():
        raise ValueError(
            f"discount is 1, but no policy ends an episode from the state "
            f"{problem.states[~ending][0]}. Use a discount below 1."
        )
    return choices


def _refuse_endless_gains(problem: FiniteProblem, choices: Array) -> None:
    ending = choices == REST
    spread_ending(problem.rewards, problem.targets, problem.chances, ending, choices, False)
    if not ending.all():
        raise ValueError(
            f"discount is 1, but a policy can go on earning for ever from the state "
            f"{problem.states[~ending][0]}, so there is no optimum. Use a discount below 1."
        )
