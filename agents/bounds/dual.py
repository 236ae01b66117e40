"""The martingale dual of a stopping problem (Rogers; Haugh and Kogan).

For any martingale M that starts at zero, E max_t (discounted payoff_t - M_t) is at least the best
return. M is built from the value function's innovations, V(s') - E V(s'). The inner mean uses a
Sobol set under a fresh random shift, so it is unbiased, M stays a martingale, and sampling error
can only loosen the bound.

M also has mean zero at the date where a policy stops. So it serves as a control variate, and the
same paths give that policy's value with little noise. On no path is that above the dual.

The sources are Rogers, "Monte Carlo Valuation of American Options" (2002), and Haugh and Kogan,
"Pricing American Options: A Duality Approach" (2004).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from falp.agents.bounds import DUAL, Bound
from falp.agents.core.fit import Behaviour, Value
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE
from falp.agents.policies.greedy import sampled_continuation, stopping_of
from falp.agents.simulation.rollouts import PathNoise, Score, Step, fresh_noise, rollout
from falp.envs.core import Array, Problem
from falp.envs.core.hints import check_dates, check_stopping
from falp.envs.core.noise import mirrored_points
from falp.utils import progress
from falp.utils.numerics import in_chunks

# This gives an unbiased estimate of discount * E V(s') at each of a step's states. It is also told
# V there, and at which of them the policy has not stopped.
Lookahead = Callable[[Step, Array, Array], Array]


class Walk(NamedTuple):
    """For each path, the discounted payoff less the martingale."""

    # This is taken at the best date, in hindsight.
    best: Array
    # This is taken where the policy stops, or the path ends.
    earned: Array
    # This says whether the policy stops for a payoff.
    stopped: Array


def martingale_dual(
    problem: Problem,
    decide: Behaviour,
    value: Value,
    rng: np.random.Generator,
    paths: int,
    inner: int,
) -> Bound:
    starts = problem.starts(rng)
    stopping = stopping_of(problem)
    inner = inner if problem.noise_dim else 1
    values = in_chunks(value, 4096, starts.states)
    # Importance sampling: rare starts and valuable ones get more than their share of the paths.
    worth = starts.weights * np.abs(values)
    chances = 2 * starts.weights + 1 / len(values) + worth / (worth.sum() or 1.0)
    chances /= chances.sum()
    drawn = rng.choice(len(values), paths, p=chances)

    def continuing(states: Array) -> Array:
        points = mirrored_points(len(states), inner, problem.noise_dim, rng)
        noise = stopping.even_noise(points.reshape(len(states) * inner, problem.noise_dim))
        noise = noise.reshape(len(states), inner, noise.shape[1])
        return sampled_continuation(problem, value, states, noise)

    def lookahead(step: Step, values: Array, held: Array) -> Array:
        progress.advance(1 / problem.dates)
        check_stopping(problem, stopping, step.states, rng)
        check_dates(problem, step.states, step.successors, step.terminated)
        return in_chunks(continuing, SUCCESSORS_AT_ONCE // inner, step.states)

    ends = walk(problem, decide, value, starts.states[drawn], fresh_noise(problem, rng), lookahead)
    upper, lower, gap = (
        Score.of(each * starts.weights[drawn] / chances[drawn])
        for each in (
            ends.best - values[drawn],
            ends.earned - values[drawn],
            ends.best - ends.earned,
        )
    )
    mean, stderr = starts.mean(values)
    details = {"policy_value": mean + lower.mean, "policy_stderr": math.hypot(stderr, lower.stderr)}
    details |= {"gap": gap.mean, "gap_stderr": gap.stderr}
    return Bound(mean + upper.mean, math.hypot(stderr, upper.stderr), DUAL, True, details)


def walk(
    problem: Problem,
    decide: Behaviour,
    value: Value,
    starts: Array,
    noise: PathNoise,
    lookahead: Lookahead,
    likelihoods: Callable[[Array], Array] | None = None,
) -> Walk:
    """Follow each path to its end, whatever the policy does.

    If `noise` favours some paths, `likelihoods` gives their likelihood ratios so far. Each date's
    change in a result is weighed by that date's ratio, which varies less than the last one.
    """
    values = value(starts)
    stopping = stopping_of(problem)
    # `kept` is the discounted value less the martingale. It changes only by the fit's residuals.
    kept = values.copy()
    earned = values.copy()
    best = np.full(len(starts), -np.inf)
    results = np.array([values, values, 0 * values])
    holding = np.ones(len(starts), dtype=bool)
    before = results.copy()
    stopped = ~holding
    for step in rollout(problem, stopping.wait_actions, starts, noise, problem.horizon):
        running = step.paths
        weight = problem.discount**step.time
        payoffs = stopping.payoffs(step.states)
        now = kept[running] + weight * (payoffs - values)
        # No best policy stops for nothing while it can go on, so those dates need not count.
        best[running] = np.maximum(best[running], np.where(payoffs > 0, now, -np.inf))
        stops = holding[running] & stopping.can_stop(step.states)
        if stops.any():
            stops[stops] = decide(step.states[stops])[:, 0] == stopping.action
        done = running[stops]
        earned[done] = now[stops]
        stopped[done] = payoffs[stops] > 0
        holding[done] = False
        kept[running] += weight * (lookahead(step, values, holding[running]) - values)
        earned[holding] = kept[holding]
        after = np.array([np.maximum(np.maximum(best, kept), earned), earned, stopped])
        ratios = 1.0 if likelihoods is None else likelihoods(running)
        results[:, running] += ratios * (after - before)[:, running]
        before = after
        if not step.terminated.all():
            values = value(step.successors[~step.terminated])
    return Walk(*results)
