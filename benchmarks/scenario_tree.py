"""A policy's exact return, on a problem that has so few paths that all of them can be followed."""

from collections.abc import Iterator

import numpy as np

from falp.agents.core.fit import Behaviour
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Array, Problem


def tree_return(decide: Behaviour, problem: Problem) -> float:
    """The problem must have a horizon, listed noise, and no episode that ends early."""
    start = problem.starts(np.random.default_rng(0), draws=1)
    states = start.states
    weights = start.weights
    total = 0.0
    for date in range(problem.dates):
        branches = zip(*_branches(problem, states, decide(states)), strict=True)
        parents, chances, states, rewards = map(np.concatenate, branches)
        weights = weights[parents] * chances
        total += problem.discount**date * weights @ rewards
    return float(total)


def _branches(problem: Problem, states: Array, actions: Array) -> Iterator[tuple[Array, ...]]:
    """For each outcome: the rows that it can follow, its chance, their successors and rewards."""
    if isinstance(problem.model, StagedModel):
        yield from _convex_branches(problem.model, states, actions)
        return
    assert problem.listed_noise is not None
    count = len(states)
    for noise, chance in zip(*problem.listed_noise, strict=True):
        following, rewards, _ = problem.step(states, actions, np.tile(noise, (count, 1)))
        yield np.arange(count), np.full(count, chance), following, rewards


def _convex_branches(
    model: StagedModel, states: Array, actions: Array
) -> Iterator[tuple[Array, ...]]:
    # A convex period sees its noise first, so the draw changes neither the stock nor the reward.
    following, rewards, _ = model.step(states, actions, np.zeros((len(states), model.noise_dim)))
    stocks = model.parts(following)[0]
    for number, rows in model.by_stage(states):
        stage = model.stages[number]
        if not len(stage.successors):
            yield rows, np.ones(len(rows)), following[rows], rewards[rows]
        for successor, reached in zip(stage.successors, stage.successor_chances, strict=True):
            later = model.stages[successor]
            for noise, chance in zip(later.noises, later.chances, strict=True):
                seen = np.tile([*noise, later.regime, later.date], (len(rows), 1))
                chances = np.full(len(rows), reached * chance)
                yield rows, chances, np.hstack([stocks[rows], seen]), rewards[rows]
