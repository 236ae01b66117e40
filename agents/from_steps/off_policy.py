"""A policy's return from a log alone, by running it in models that are estimated from the log."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from falp.agents.core.fit import Predictor
from falp.agents.core.streams import Purpose, stream
from falp.agents.core.transitions import Transitions, episodes_in, in_wide_space
from falp.agents.from_steps.estimation import (
    estimate_problem,
    is_tabular,
    pair_numbers,
    require_endings,
)
from falp.agents.from_steps.model import LearnedModel
from falp.agents.from_steps.regression import Use
from falp.agents.simulation.foreign import Foreign
from falp.agents.simulation.rollouts import (
    ByPath,
    Score,
    Step,
    common_noise,
    path_length,
    path_returns,
    rollout,
)
from falp.envs.core import Array, Problem, SpaceRows, within_limits
from falp.utils import notices
from falp.utils.machine import own_threads

# The log is resampled this many times, or more for a table, which is quick to count again.
_RESAMPLES = 5
_TABLE_RESAMPLES = 20
# A path is cut off when its discount has fallen to this, or at this length.
_NEGLIGIBLE = 1e-3
_MOST_STEPS = 5000
# This share of the return may come after the policy has left the log.
_TOLERABLE = 0.02


def estimated_score(
    policy: Predictor, log: Transitions, discount: float, episodes: int, seed: int | None
) -> Score:
    """The mean over models of the log and of its bootstrap resamples, whose spread is the error."""
    require_endings(discount < 1 or bool(log.terminated.any()))
    log = in_wide_space(log)
    rng, found = stream(Purpose.EVALUATION, seed), episodes_in(log)
    if not found.sure:
        notices.warn(
            "The log's rows do not show where its episodes start, so the score may be from other "
            "states than yours. Pass each episode's steps in their true order.",
            stacklevel=4,
        )
    starts = log.states[rng.choice(found.starts, episodes)]
    (noise_seed, other_seed) = rng.integers(2**62, size=2)
    count, runs = _TABLE_RESAMPLES if is_tabular(log) else _RESAMPLES, []
    for number in range(count + 1):
        sample = log.part(rng.integers(len(log), size=len(log))) if number else log
        with own_threads():
            problem = estimate_problem(sample, discount, rng, Use.SCORING)
        # A model's actions stop at those that the log tried, and the policy's need not.
        problem = replace(
            problem, action_rows=SpaceRows(log.action_space, "action"), discount=discount
        )
        runs.append(
            _run(policy, problem, starts, noise_seed, None if number else outside_log(problem, log))
        )
        if not number:
            again = _run(policy, problem, starts, other_seed, None)
    score, means = Score.of(np.mean(runs, axis=0)), np.mean(runs, axis=1)
    # The log's starts are a sample too. What two runs from them share is due to the start alone.
    by_start = max(float(np.mean((runs[0] - runs[0].mean()) * again)), 0.0)
    variance = score.stderr**2 + means.var(ddof=1) + by_start / max(len(found.starts) - 1, 1)
    return replace(score, stderr=math.sqrt(variance), estimated=True)


def outside_log(problem: Problem, log: Transitions) -> Callable[[Array, Array], Array]:
    """A test of which state-action pairs are unlike any in the log."""
    if isinstance(problem.model, LearnedModel):
        return problem.model.unsupported
    tried = np.unique(pair_numbers(log, log.states, log.actions))
    return lambda states, actions: ~np.isin(pair_numbers(log, states, actions), tried)


def _run(
    policy: Predictor,
    problem: Problem,
    starts: Array,
    seed: int,
    outside: Callable[[Array, Array], Array] | None,
) -> Array:
    """Each path's return. Given what lies `outside` the log, it also warns of what is amiss."""
    memory, refused = Foreign(policy, problem, "policy").memory(starts), np.empty(0)
    # For each path, the discount when it first left the log. Nothing after that can be trusted.
    unknown, unfinished = np.zeros(len(starts)), False

    def behaviour(states: Array, paths: Array) -> Array:
        nonlocal refused
        wanted = memory.decide(states, paths)
        actions = within_limits(problem, states, wanted)
        refused = (actions != wanted).any(axis=1)
        return actions

    def watched(step: Step) -> Step:
        nonlocal unfinished
        if outside is not None:
            left = step.paths[refused | outside(step.states, step.actions)]
            unknown[left] = np.maximum(unknown[left], problem.discount**step.time)
            unfinished = not step.terminated.all()
        return step

    steps = path_length(problem, _NEGLIGIBLE) if problem.discount < 1 else _MOST_STEPS
    noise = common_noise(problem, np.random.default_rng(seed), len(starts))
    path = map(watched, rollout(problem, ByPath(behaviour), starts, noise, steps))
    returns = path_returns(problem, path, len(starts), steps)
    if unknown.mean() > _TOLERABLE:
        notices.warn(
            f"The policy goes where the log does not: {unknown.mean():.0%} of its future comes "
            "after a step unlike any there, so the estimate may be far off. Log steps of a policy "
            "that is closer to it.",
            stacklevel=5,
        )
    if problem.discount == 1 and unfinished:
        notices.warn(
            f"discount is 1, but some estimated episodes outlast {steps:,} steps, and are cut off "
            "there. Pass a discount below 1.",
            stacklevel=5,
        )
    return returns
