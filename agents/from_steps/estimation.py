"""From a log to a model.

A hard constraint on one noisy successor would be biased upwards, so the expectation is estimated
first: by counting if states are labels, and otherwise by regression.
"""

import math
from dataclasses import replace

import numpy as np

from falp.agents import defaults
from falp.agents.defaults import require_memory
from falp.agents.from_steps.coverage import Use, is_tabular, warn_of_gaps, warn_of_masks
from falp.agents.from_steps.model import LearnedModel
from falp.agents.from_steps.regression import regressed_model
from falp.agents.runtime.machine import own_threads
from falp.agents.runtime.streams import Draw, Purpose, stream
from falp.agents.storage.archive import saved
from falp.agents.transitions import Transitions, episode_starts
from falp.envs.adapters.tabular import TabularModel
from falp.envs.core import Problem, describe
from falp.envs.core.checker import check_discount

_SHORT_EPISODE = 50  # steps
_OPTIMISM = 0.1  # of the range of rewards: what a pair that was tried once gains while exploring
_LONGEST = 1000  # steps for which an untried pair's reward is taken to go on


def estimate_problem(
    log: Transitions,
    discount: float,
    rng: np.random.Generator,
    use: Use = Use.ACTING,
    earlier: Problem | None = None,
) -> Problem:
    """An `earlier` estimate, from part of the log, saves training."""
    discount = discount if discount < 1 else _nearly_one(log, use)
    if is_tabular(log):
        return describe(counted_model(log, discount, use))
    last = earlier.model if earlier and isinstance(earlier.model, LearnedModel) else None
    return describe(regressed_model(log, discount, use, last, rng))


def problem_of_log(log: Transitions, discount: float | None, seed: int) -> Problem:
    """The estimate from a user's own log, with warnings about what it lacks."""
    warn_of_gaps(log)
    rng, discount = stream(Purpose.FIT, seed, Draw.STEPS), learning_discount(discount)
    require_endings(discount < 1 or bool(log.terminated.any()))
    with own_threads():
        problem = estimate_problem(log, discount, rng)
    warn_of_masks(log, problem)
    return problem


def learning_discount(discount: float | None) -> float:
    return defaults.DISCOUNT if discount is None else check_discount(discount, None)


def require_endings(ended: bool) -> None:
    if not ended:
        raise ValueError(
            "discount is 1, but no episode has ended. Use a discount below 1, such as 0.99."
        )


def _nearly_one(log: Transitions, use: Use) -> float:
    """The discount that stands for 1, at which an error could make a cycle pay without end.

    It is nearest to 1 where errors are small and have few steps in which to add up.
    """
    if use is not Use.EXPLORING and log.terminated.any() and is_tabular(log):
        return 0.9999
    if use is not Use.EXPLORING and log.terminated.mean() > 1 / _SHORT_EPISODE:
        return 0.999
    return defaults.DISCOUNT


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
