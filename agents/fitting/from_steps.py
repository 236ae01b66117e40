"""Fit from steps alone: estimate a model, run the agent on it, try the policy, and repeat."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from falp.agents.common.fit import Experience, Fit
from falp.agents.common.log import Log
from falp.agents.common.protocols import Policy, ValuePolicy
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.fitting.job import Job
from falp.agents.learning.collection import collect
from falp.agents.learning.estimation import estimate_model, warn_of_gaps
from falp.agents.sampling.rollouts import common_noise, rollout
from falp.agents.sampling.stepping import Stepped
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

_MAX_ROUNDS, _STEPS_A_ROUND = 5, 2000
_RANDOM_SHARE = 0.1  # of the steps, taken before there is any policy
_IMAGINED, _IMAGINED_STEPS = 64, 500  # episodes, and their longest length
_SURE = 1.5  # standard errors by which real returns overrule the model's

V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")


def round_count(steps: int) -> int:
    return len(_shares(steps)) - 1


def _shares(steps: int) -> list[int]:
    """The steps to take before the first fit, and after each."""
    rounds = int(np.clip(steps // _STEPS_A_ROUND, 1, _MAX_ROUNDS))
    first = max(round(steps * (_RANDOM_SHARE if rounds == _MAX_ROUNDS else 1 / (rounds + 1))), 1)
    later = [len(share) for share in np.array_split(np.arange(steps - first), rounds)]
    # Few steps cannot spare their last share for a trial alone, so one more fit uses them all.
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
    log, record = (known.log.joined(log), known.returns) if known else (log, np.empty(0))
    for number, share in enumerate(shares, start=1):
        last, own_seed = number == len(shares), int(rng.integers(2**62))
        model = estimate_model(log, env.discount, rng, explore=not last)
        fit, returns = fit_to(Job(model, own_seed, None)), np.empty(0)
        if share:
            acting = fit.policy if model.exact_outcomes or _eventful(log) else None
            new = collect(env, acting, share, rng, explore=not last)
            log, returns = log.joined(new.log), np.array([e.total(scoring) for e in new.unexplored])
        measured, trial = fit.history[-1], partial(_imagined, model, env, scoring, own_seed)
        if best is None or _is_better(fit.policy, returns, best.policy, record, trial):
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


def _eventful(log: Log) -> bool:
    """Until something has happened, only a table's optimism is better than wandering."""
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


def _imagined(model: Model, env: Stepped, scoring: float, seed: int, policy: Policy) -> float:
    """The mean score of whole episodes in the model, which shows a slow drift to failure too."""
    rng, total = stream(Purpose.VALIDATION, seed), 0.0
    steps = min(env.time_limit or _IMAGINED_STEPS, _IMAGINED_STEPS)
    starts, noise = model.initial_states(_IMAGINED, rng), common_noise(model, rng, _IMAGINED)
    for step in rollout(model, policy.decide, starts, noise, steps):
        total += scoring**step.time * step.rewards.sum()
    return total / _IMAGINED
