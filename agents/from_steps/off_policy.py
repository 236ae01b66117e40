"""A policy's return from a log alone, by running it in models that are estimated from the log."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from falp.agents.fit import Predictor
from falp.agents.from_steps.coverage import Use
from falp.agents.from_steps.estimation import estimate_problem, require_endings
from falp.agents.from_steps.model import LearnedModel
from falp.agents.runtime.machine import own_threads
from falp.agents.runtime.streams import Purpose, stream
from falp.agents.simulation.foreign import Foreign
from falp.agents.simulation.returns import Score, path_returns
from falp.agents.simulation.rollouts import ByPath, Step, common_noise, rollout
from falp.agents.transitions import Transitions, episode_starts
from falp.envs.core import Array, Problem, SpaceRows, notices, within_limits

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
    strayed, total, unfinished = 0.0, 0.0, False

    def watched(step: Step) -> Step:
        nonlocal strayed, total, unfinished
        strayed += discount**step.time * (refused | outside(step.states, step.actions)).sum()
        total += discount**step.time * len(step.paths)
        unfinished = not step.terminated.all()
        return step

    path = map(watched, rollout(problem, ByPath(behaviour), starts, noise, steps))
    returns = path_returns(replace(problem, discount=discount), path, len(starts), steps)
    if discount == 1 and unfinished:
        notices.warn(
            f"discount is 1, but some estimated episodes outlast {steps:,} steps, and are cut off "
            "there. Pass a discount below 1.",
            stacklevel=5,
        )
    return returns, strayed / total
