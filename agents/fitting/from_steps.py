"""Fit from steps alone: estimate a model, run the agent on it, try the policy, and repeat."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from falp.agents.common.fit import Experience, Fit
from falp.agents.common.protocols import Policy, ValuePolicy
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.common.transitions import Transitions, joined
from falp.agents.fitting.job import Job
from falp.agents.learning.collection import collect
from falp.agents.learning.estimation import estimate_problem, warn_of_gaps
from falp.agents.sampling.rollouts import common_noise, rollout
from falp.agents.sampling.stepping import Stepped, discounted_total
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_MAX_ROUNDS, _STEPS_PER_ROUND = 5, 2000
_RANDOM_SHARE = 0.1  # of the steps, taken before there is any policy
_SIMULATED, _SIMULATED_STEPS = 64, 500  # episodes in the model, and their longest length
_SURE = 1.5  # standard errors by which real returns overrule the model's

V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")


def round_count(steps: int) -> int:
    return len(_shares(steps)) - 1


def _shares(steps: int) -> list[int]:
    """The steps to take before the first fit, and after each."""
    rounds = int(np.clip(steps // _STEPS_PER_ROUND, 1, _MAX_ROUNDS))
    first = max(round(steps * (_RANDOM_SHARE if rounds == _MAX_ROUNDS else 1 / (rounds + 1))), 1)
    later = [len(share) for share in np.array_split(np.arange(steps - first), rounds)]
    # The last share only tests the last policy. A small budget also gets a fit that uses it.
    return [first, *later] + [0] * (rounds < _MAX_ROUNDS)


def fits_from_steps(
    env: Stepped,
    steps: int,
    seed: int,
    scoring: float,
    fit_to: Callable[[Job], Fit[V, S]],
    best: Fit[V, S] | None,
) -> Iterator[Fit[V, S]]:
    """The best fit after each round. Real episodes are scored with the discount `scoring`."""
    (first, *shares), started = _shares(steps), time.perf_counter()
    history, known = (best.history, best.experience) if best else ((), None)
    rng = stream(Purpose.FIT, seed, Draw.STEPS, len(history))
    log = collect(env, best.policy if best else None, first, rng).log
    log, record = (joined(known.log, log), known.returns) if known else (log, np.empty(0))
    for number, share in enumerate(shares, start=1):
        last, own_seed = number == len(shares), int(rng.integers(2**62))
        problem = estimate_problem(log, env.discount, rng, explore=not last)
        fit, returns = fit_to(Job(problem, own_seed, None)), np.empty(0)
        if share:
            acting = fit.policy if problem.finite is not None or _eventful(log) else None
            new = collect(env, acting, share, rng, explore=not last)
            log, returns = (
                joined(log, new.log),
                np.array([discounted_total(e, scoring) for e in new.unexplored]),
            )
        measured, trial = fit.history[-1], partial(_simulated, problem, env, scoring, own_seed)
        # A table's earlier fits hold a bonus for exploring, so its last one is always taken.
        final = last and problem.finite is not None
        if best is None or final or _is_better(fit.policy, returns, best.policy, record, trial):
            best, record = fit, returns
        seconds = time.perf_counter() - started + (history[-1].seconds if history else 0.0)
        real = float(returns.mean()) if len(returns) else None
        numbered = replace(measured, iteration=len(history) + 1, seconds=seconds)
        history = (*history, replace(numbered, validation=real, gap=None, steps=len(log)))
        if last:
            warn_of_gaps(log)
        best = replace(best, history=history, seed=seed, experience=Experience(log, record))
        yield best
        started = time.perf_counter()


def _eventful(log: Transitions) -> bool:
    """Whether an episode has ended or a reward has varied. Until then all policies look alike."""
    return bool(log.terminated.any() or np.ptp(log.rewards))


def _is_better(
    policy: Policy, returns: Array, rival: Policy, record: Array, trial: Callable[[Policy], float]
) -> bool:
    """Real episodes decide if they clearly can. Otherwise the newest model does."""
    if len(returns) and len(record) and len(returns) + len(record) > 2:
        pooled = np.concatenate([returns - returns.mean(), record - record.mean()])
        variance = pooled @ pooled / (len(pooled) - 2) * (1 / len(returns) + 1 / len(record))
        lead = returns.mean() - record.mean()
        if abs(lead) > _SURE * math.sqrt(variance):
            return lead > 0
    return trial(policy) >= trial(rival)


def _simulated(problem: Problem, env: Stepped, scoring: float, seed: int, policy: Policy) -> float:
    """The mean score of whole episodes in the model, which shows a slow drift to failure too."""
    rng, total = stream(Purpose.VALIDATION, seed), 0.0
    steps = min(env.time_limit or _SIMULATED_STEPS, _SIMULATED_STEPS)
    starts, noise = (
        problem.model.initial_states(_SIMULATED, rng),
        common_noise(problem, rng, _SIMULATED),
    )
    for step in rollout(problem, policy.decide, starts, noise, steps):
        total += scoring**step.time * step.rewards.sum()
    return total / _SIMULATED
