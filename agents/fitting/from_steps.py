"""Fit from steps alone: estimate a model, run the agent on it, try the policy, and repeat."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from falp.agents.common.fit import Experience, Fit, Record
from falp.agents.common.protocols import Policy, ValuePolicy
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.common.transitions import Transitions, joined
from falp.agents.fitting.job import Job
from falp.agents.learning.collection import collect
from falp.agents.learning.coverage import warn_of_gaps, warn_of_masks
from falp.agents.learning.estimation import estimate_problem, require_endings
from falp.agents.learning.use import Use
from falp.agents.sampling.rollouts import common_noise, rollout
from falp.agents.sampling.stepping import Stepped
from falp.envs.core import deadline
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_STEPS_PER_ROUND = 2000
# Of the steps: those before the first fit, which are random, and those after each. Early policies
# are poor, so their shares are small. The last share only tests the last policy.
_SHARES = (0.08, 0.08, 0.12, 0.2, 0.42, 0.1)
_SIMULATED, _SIMULATED_STEPS = 16, 500  # episodes in the model, and their longest length
_SURE = 1.5  # standard errors by which real returns overrule the model's

V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")


def round_count(steps: int) -> int:
    return len(_shares(steps)) - 1


def _shares(steps: int) -> list[int]:
    """The steps to take before the first fit, and after each."""
    rounds = max(steps // _STEPS_PER_ROUND, 1)
    if rounds >= len(_SHARES) - 1:
        return np.diff(np.rint(steps * np.cumsum([0, *_SHARES]))).astype(int).tolist()
    # A small budget cannot spare its last share, so one more fit uses all the steps.
    return [*map(len, np.array_split(np.arange(steps), rounds + 1)), 0]


def fits_from_steps(
    env: Stepped,
    steps: int,
    seed: int,
    scoring: float,
    fit_to: Callable[[Job], Fit[V, S]],
    best: Fit[V, S] | None,
    log: Transitions | None = None,
    trust_model: bool = True,
) -> Iterator[Fit[V, S]]:
    """The best fit after each round. Real episodes are scored with the discount `scoring`.

    It goes on from the `best` fit and its steps, if there is one, or else from any `log`. Unless it
    may `trust_model`, no policy replaces the best without doing better in real episodes.
    """
    (first, *shares), started = _shares(steps), time.perf_counter()
    shares = shares if trust_model else list(filter(None, shares))
    history, known = (best.history, best.experience) if best else ((), None)
    log, record = (known.log, known.returns) if known else (log, np.empty(0))
    rng = stream(Purpose.FIT, seed, Draw.STEPS, len(history))
    log = joined(*filter(None, [log, collect(env, best.policy if best else None, first, rng).log]))
    problem = best.policy.problem if best else None
    for number, share in enumerate(shares, start=1):
        last, own_seed = number == len(shares), int(rng.integers(2**62))
        if last:
            require_endings(env.discount < 1 or env.has_ended)
        # The first model is needed however late it is, since an agent cannot act without one.
        with deadline.lifted() if best is None else nullcontext():
            use = Use.ACTING if last else Use.EXPLORING
            problem = estimate_problem(log, env.discount, rng, use, earlier=problem)
        fit, returns = fit_to(Job(problem, own_seed, None)), np.empty(0)
        measured, table = fit.history[-1], problem.finite is not None
        trial = partial(_simulated, problem, env, scoring, own_seed)
        promising = best is None or trial(fit.policy) >= trial(best.policy)
        # Steps are not spent on a policy that its own model finds worse, unless it is to explore.
        tried = fit if promising or table or best is None else best
        if share and not deadline.passed():
            acting = tried.policy if table or _eventful(log) else None
            new = collect(env, acting, share, rng, explore=not last)
            log, returns = joined(log, new.log), new.returns(scoring)
        if tried is best:
            record = np.append(record, returns)
        # A table's earlier fits hold a bonus for exploring, so its last one is always taken.
        elif (
            best is None
            or (last and table)
            or _is_better(returns, record, promising and trust_model)
        ):
            best, record = fit, returns
        history = with_round(history, measured, time.perf_counter() - started, returns, log)
        if last:
            warn_of_gaps(log)
            warn_of_masks(log, best.policy.problem)
        best = replace(best, history=history, seed=seed, experience=Experience(log, record))
        yield best
        started = time.perf_counter()


def with_round(
    history: tuple[Record, ...], measured: Record, seconds: float, returns: Array, log: Transitions
) -> tuple[Record, ...]:
    """The history after one more round, whose policy had these `returns` in real episodes."""
    seconds += history[-1].seconds if history else 0.0
    real = float(returns.mean()) if len(returns) else None
    numbered = replace(measured, iteration=len(history) + 1, seconds=seconds)
    return *history, replace(numbered, validation=real, gap=None, steps=len(log))


def _eventful(log: Transitions) -> bool:
    """Whether an episode has ended or a reward has varied. Until then all policies look alike."""
    return bool(log.terminated.any() or np.ptp(log.rewards))


def _is_better(returns: Array, record: Array, promising: bool) -> bool:
    """Real episodes decide if they clearly can. Otherwise the newest model does."""
    if len(returns) and len(record) and len(returns) + len(record) > 2:
        pooled = np.concatenate([returns - returns.mean(), record - record.mean()])
        variance = pooled @ pooled / (len(pooled) - 2) * (1 / len(returns) + 1 / len(record))
        lead = returns.mean() - record.mean()
        if abs(lead) > _SURE * math.sqrt(variance):
            return lead > 0
    return promising


def _simulated(problem: Problem, env: Stepped, scoring: float, seed: int, policy: Policy) -> float:
    """The mean score of whole episodes in the model, which shows a slow drift to failure too."""
    rng, total = stream(Purpose.VALIDATION, seed), 0.0
    steps = min(env.time_limit or _SIMULATED_STEPS, _SIMULATED_STEPS)
    starts, noise = (
        problem.model.initial_states(_SIMULATED, rng),
        common_noise(problem, rng, _SIMULATED),
    )
    if scoring < 1:
        steps = min(steps, math.ceil(math.log(problem.effort.negligible_discount, scoring)))
    for step in rollout(problem, policy.decide, starts, noise, steps):
        total += scoring**step.time * step.rewards.sum()
    return total / _SIMULATED
