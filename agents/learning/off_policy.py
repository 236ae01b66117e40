"""A policy's return from a log alone, by running it in models that are estimated from the log."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from falp.agents.common.cores import own_threads
from falp.agents.common.protocols import Predictor
from falp.agents.common.streams import Purpose, stream
from falp.agents.common.transitions import Transitions, episode_starts
from falp.agents.learning.estimation import estimate_problem, require_endings
from falp.agents.learning.model import LearnedModel
from falp.agents.learning.use import Use
from falp.agents.sampling.evaluation import Score
from falp.agents.sampling.foreign import Foreign
from falp.agents.sampling.rollouts import ByPath, common_noise, rollout
from falp.envs.core import notices
from falp.envs.core.actions import within_limits
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem
from falp.envs.core.spaces import SpaceRows

_RESAMPLES = 5
_NEGLIGIBLE, _MOST_STEPS = 1e-3, 5000  # a discount, and a length, at which a path is cut off
_TOLERABLE = 0.05  # the share of a policy's steps that may lie outside the log without a warning


def estimated_score(
    policy: Predictor, log: Transitions, discount: float, episodes: int, seed: int | None
) -> Score:
    """The mean over models of the log and of its bootstrap resamples, whose spread is the error."""
    require_endings(discount < 1 or bool(log.terminated.any()))
    rng = stream(Purpose.EVALUATION, seed)
    starts, noise_seed = rng.choice(log.states[episode_starts(log)], episodes), rng.integers(2**62)
    resamples = [log.part(rng.integers(len(log), size=len(log))) for _ in range(_RESAMPLES)]
    runs = []
    for sample in (log, *resamples):
        with own_threads():
            problem = estimate_problem(sample, discount, rng, Use.SCORING)
        # A model's actions stop at those that the log tried, and the policy's need not.
        problem = replace(problem, action_rows=SpaceRows(log.action_space, "action"))
        outside = _outside(problem, sample)
        runs.append(_run(policy, problem, outside, starts, discount, int(noise_seed)))
    returns, shares = map(np.array, zip(*runs, strict=True))
    if shares[0] > _TOLERABLE:
        notices.warn(
            f"The policy goes where the log does not: {shares[0]:.0%} of its steps are unlike any "
            "there, so the estimate may be far off. Log steps of a policy that is closer to it.",
            stacklevel=4,
        )
    score = Score.of(returns.mean(axis=0))
    stderr = math.hypot(score.stderr, returns.mean(axis=1).std(ddof=1))
    return replace(score, stderr=stderr, estimated=True)


def _outside(problem: Problem, log: Transitions) -> Callable[[Array, Array], Array]:
    if isinstance(problem.model, LearnedModel):
        return problem.model.unsupported
    tried = np.zeros((int(problem.state_rows.count), int(problem.action_rows.count)), dtype=bool)
    tried[log.states[:, 0].astype(int), log.actions[:, 0].astype(int)] = True
    return lambda states, actions: ~tried[states[:, 0].astype(int), actions[:, 0].astype(int)]


def _run(
    policy: Predictor,
    problem: Problem,
    outside: Callable[[Array, Array], Array],
    starts: Array,
    discount: float,
    seed: int,
) -> tuple[Array, float]:
    """Each path's return, and the discounted share of steps that lie outside the log."""
    memory, refused = Foreign(policy, problem, "policy").memory(starts), np.empty(0)
    noise = common_noise(problem, np.random.default_rng(seed), len(starts))

    def behaviour(states: Array, paths: Array) -> Array:
        nonlocal refused
        wanted = memory.decide(states, paths)
        actions = within_limits(problem, states, wanted)
        refused = (actions != wanted).any(axis=1)
        return actions

    steps = math.ceil(math.log(_NEGLIGIBLE, discount)) if discount < 1 else _MOST_STEPS
    returns, strayed, total = np.zeros(len(starts)), 0.0, 0.0
    for step in rollout(problem, ByPath(behaviour), starts, noise, steps):
        weight = discount**step.time
        returns[step.paths] += weight * step.rewards
        strayed += weight * (refused | outside(step.states, step.actions)).sum()
        total += weight * len(step.paths)
    if discount == 1 and not step.terminated.all():
        notices.warn(
            f"discount is 1, but some estimated episodes outlast {steps:,} steps, and are cut off "
            "there. Pass a discount below 1.",
            stacklevel=5,
        )
    return returns, strayed / total
