"""A model of a log whose states and actions are labels, by counting."""

import math
from dataclasses import replace

import numpy as np

from falp.agents.common.limits import require_memory
from falp.agents.common.transitions import Transitions, episode_starts
from falp.agents.learning.use import Use
from falp.agents.storage.archive import saved
from falp.envs.adapters.tabular import TabularModel
from falp.envs.core.problem import Problem

_OPTIMISM = 0.1  # of the range of rewards: what a pair that was tried once gains while exploring
_LONGEST = 1000  # steps for which an untried pair's reward is taken to go on


@saved("learned-table")
class LearnedTable(TabularModel):
    def refined(self, problem: Problem) -> Problem:
        return replace(super().refined(problem), estimated=True)


def counted_model(log: Transitions, discount: float, use: Use) -> LearnedTable:
    shape = int(log.observation_space.n), int(log.action_space.n)
    keys = np.column_stack([log.states, log.actions, log.successors, log.terminated]).astype(int)
    cases, which, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    pairs = np.ravel_multi_index(tuple(cases[:, :2].T), shape)
    at = *cases[:, :2].T, np.arange(len(cases)) - np.searchsorted(pairs, pairs)
    require_memory(
        "A table of the log", 40.0 * math.prod(shape) * (at[2].max() + 1), "Use fewer states"
    )
    chances, successors, rewards, ended = np.zeros((4, *shape, at[2].max() + 1))
    chances[at], successors[at], ended[at] = counts, cases[:, 2], cases[:, 3]
    rewards[at] = np.bincount(which.ravel(), log.rewards) / counts
    if use is Use.EXPLORING:
        tries = chances.sum(axis=2, keepdims=True)
        rewards += _OPTIMISM * np.ptp(log.rewards) / np.sqrt(np.maximum(tries, 1))
    untried = chances.sum(axis=2) == 0
    chances[untried, 0], ended[untried, 0] = 1, 1
    rewards[untried, 0] = _untried_return(log, discount, use)
    if log.action_masks is not None:
        # A mask may depend on more than the state, so only what it never allowed is forbidden.
        visited, ever = log.states[:, 0].astype(int), np.ones(shape, dtype=bool)
        ever[visited] = False
        np.logical_or.at(ever, visited, log.action_masks)
        rewards[~ever, 0] = -np.inf
    starts = log.states[episode_starts(log), 0].astype(int)
    start = np.bincount(starts, minlength=shape[0]) / len(starts)
    return LearnedTable(
        chances / chances.sum(axis=2, keepdims=True),
        successors,
        rewards,
        ended > 0,
        start,
        discount,
    )


def _untried_return(log: Transitions, discount: float, use: Use) -> float:
    """An untried pair is taken to end, with the best, the worst or a usual return."""
    if use is Use.SCORING:
        return float(log.rewards.mean() / (1 - discount * (1 - log.terminated.mean())))
    best, worst = max(log.rewards.max(), 0.0) + 1e-3, min(log.rewards.min(), 0.0) - 1e-3
    return float(best if use is Use.EXPLORING else worst) * min(1 / (1 - discount), _LONGEST)
