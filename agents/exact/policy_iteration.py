"""Policy iteration, and a proof of how near its answer is.

Write T for the Bellman operator. Any U with U >= TU lies above the optimal values. With a discount,
the answer V plus its largest residual times the effective horizon is such a U. That is too coarse
if values differ greatly in size, or if nothing is discounted. Then U is found by solving the
problem again with a tiny bonus on each reward, and checking the inequality. With no discount, the
optimum is that of the policies that end, or that come to rest and earn nothing from then on.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from falp.agents.common import progress
from falp.agents.common.errors import SolverError
from falp.agents.exact.finite import TransitionTable
from falp.agents.exact.linear import policy_values
from falp.agents.exact.sweeps import REST, TIE, spread_ending, sweep
from falp.envs.core.checks import Array

_MAX_ITERATIONS = 1000
_CHEAP_SWEEPS = 2e7  # transitions that extra sweeps may cover between two linear solves
_QUICK_ITERATIONS = 8  # most problems need no more, and extra sweeps would only slow them
_ROUNDING, _TIED = 1e-15, 1e-9
_GOOD_ENOUGH = 1e-7  # of the value at the start


class Optimum(NamedTuple):
    values: Array
    choices: Array  # of an optimal policy
    ceilings: Array  # proved to lie above the optimal values, by more than `values` can err
    violation: float  # the largest Bellman residual of `values`
    iterations: int


def optimum(table: TransitionTable) -> Optimum:
    episodic = table.problem.effective_horizon == np.inf
    idle = _lasting(table, (table.rewards == 0) & episodic)
    choices = _ending_policy(table, idle) if episodic else table.rewards.argmax(axis=1)
    values, iterations = _iterate(table, choices, np.zeros(len(choices)))
    residuals = np.abs(_backups(table, values, choices) - values)
    ceilings = _ceilings(table, values, choices.copy(), residuals, idle)
    choices = np.where(choices == REST, idle.argmax(axis=1), choices)
    return Optimum(values, choices, ceilings, float(residuals.max()), iterations)


def _iterate(table: TransitionTable, choices: Array, values: Array) -> tuple[Array, int]:
    """Improve `choices` in place until no state gains, and return their values."""
    problem, values = table.problem, values.copy()
    arrays = table.rewards, table.targets, table.chances, float(problem.discount)
    if problem.horizon is not None:  # latest dates first, so one sweep is exact
        order = np.argsort(-table.states[:, -1], kind="stable")
        sweep(*arrays, order, values, values, choices)
        return values, 1
    order = np.arange(len(values))[::-1].copy()
    sweeps = int(np.clip(_CHEAP_SWEEPS / table.targets.size, 1, 30))
    inexact = problem.discount < 1
    for iteration in range(1, _MAX_ITERATIONS + 1):
        if problem.discount == 1:
            _refuse_endless_gains(table, choices)
        values = policy_values(table, choices, values, inexact)
        improved = values.copy()
        if not sweep(*arrays, order, improved, improved, choices):
            if not inexact:
                break
            inexact = False
            continue
        for _ in range((sweeps - 1) * (iteration > _QUICK_ITERATIONS)):
            sweep(*arrays, order, improved, improved, choices)
        values, inexact = improved, inexact and iteration < 30
        progress.advance(0.5 / iteration**2)
    return values, iteration


def _backups(table: TransitionTable, values: Array, choices: Array) -> Array:
    backups, order = np.empty(len(values)), np.arange(len(values))
    arrays = table.rewards, table.targets, table.chances, float(table.problem.discount)
    sweep(*arrays, order, values, backups, choices.copy())
    return backups


def _ceilings(
    table: TransitionTable, values: Array, choices: Array, residuals: Array, idle: Array
) -> Array:
    rewards = np.where(choices == REST, 0.0, table.rewards[np.arange(len(choices)), choices])
    sizes = np.abs(values) + np.abs(rewards) + abs(values[0])
    if math.isfinite(horizon := table.problem.effective_horizon):
        shift = (residuals + _ROUNDING * sizes).max() * horizon
        if shift <= _GOOD_ENOUGH * abs(values[0]):
            return values + shift
    # Around a cycle that earns nothing on balance, a bonus would add up without end. Such pairs
    # hold with equality anyway.
    cycling = (
        idle if math.isfinite(horizon) else idle | _lasting(table, _tied(table, values, sizes))
    )
    for share in (1e-12, 1e-10, 1e-8, 1e-6):
        bonus = (share * sizes + 2 * residuals)[:, None] * ~cycling
        raised, _ = _iterate(replace(table, rewards=table.rewards + bonus), choices, values)
        if (_backups(table, raised, choices) <= raised + 2 * TIE * (sizes + np.abs(raised))).all():
            return np.maximum(raised, values)
    raise SolverError("Policy iteration could not prove its answer; rescale the largest rewards")


def _tied(table: TransitionTable, values: Array, sizes: Array) -> Array:
    """The pairs that are as good as their state's best, with no discount."""
    chances, ahead = np.broadcast_to(table.chances, table.targets.shape), np.append(values, 0.0)
    scores = table.rewards.copy()
    for case in range(table.targets.shape[2]):
        scores += chances[:, :, case] * ahead[table.targets[:, :, case]]
    return scores >= (values - _TIED * sizes)[:, None]


def _lasting(table: TransitionTable, candidates: Array) -> Array:
    """Those of the `candidates` pairs among which a policy can stay for ever."""
    kept, chances = candidates.copy(), np.broadcast_to(table.chances, table.targets.shape)
    while True:
        pairs, inside = np.nonzero(kept), np.append(kept.any(axis=1), False)  # END is last
        stays = (inside[table.targets[pairs]] | (chances[pairs] == 0)).all(axis=1)
        if stays.all():
            return kept
        kept[pairs] = stays


def _ending_policy(table: TransitionTable, idle: Array) -> Array:
    """A first policy under which every state ends or comes to rest, so that its values exist."""
    ending, choices = np.asarray(idle.any(axis=1)), np.full(len(idle), REST)
    spread_ending(table.rewards, table.targets, table.chances, ending, choices, True)
    if not ending.all():
        raise ValueError(
            f"discount is 1, but no policy ends an episode from the state "
            f"{table.states[~ending][0]}. Use a discount below 1."
        )
    return choices


def _refuse_endless_gains(table: TransitionTable, choices: Array) -> None:
    ending = choices == REST
    spread_ending(table.rewards, table.targets, table.chances, ending, choices, False)
    if not ending.all():
        raise ValueError(
            f"discount is 1, but a policy can go on earning for ever from the state "
            f"{table.states[~ending][0]}, so there is no optimum. Use a discount below 1."
        )
