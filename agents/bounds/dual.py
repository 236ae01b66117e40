"""The martingale dual of a stopping problem (Rogers; Haugh and Kogan).

For any martingale M that starts at zero, E max_t (discounted payoff_t - M_t) is at least the best
return. M is built from the value function's surprises, V(s') - E V(s'). The inner mean uses a
Sobol set under a fresh random shift, so it is unbiased, M stays a martingale, and sampling error
can only loosen the bound.
"""

import math

import numpy as np

from falp.agents.bounds.result import Bound
from falp.agents.common import progress
from falp.agents.common.numerics import in_chunks
from falp.agents.common.protocols import Value
from falp.agents.policies.bellman import OwnNoise, backup
from falp.agents.sampling.evaluation import Score
from falp.agents.sampling.rollouts import fresh_noise, never_stopping, rollout
from falp.envs.core.checks import Array
from falp.envs.core.hints import check_dates, check_stopping
from falp.envs.core.model import Model
from falp.envs.core.points import even_points
from falp.envs.core.starts import starts_of
from falp.envs.core.stopping import stop_rewards


def martingale_dual(
    model: Model, value: Value, rng: np.random.Generator, paths: int, inner: int
) -> Bound:
    starts = starts_of(model, rng)
    values = in_chunks(value, 4096, starts.states)
    # Rare starts, and above all valuable ones, get more than their share of the paths.
    worth = starts.weights * np.abs(values)
    chances = 2 * starts.weights + 1 / len(values) + worth / (worth.sum() or 1.0)
    chances /= chances.sum()
    drawn = rng.choice(len(values), paths, p=chances)
    maxima = _pathwise_maxima(model, value, starts.states[drawn], inner, rng)
    gaps = Score.of((maxima - values[drawn]) * starts.weights[drawn] / chances[drawn])
    mean, stderr = starts.mean(values)
    return Bound(mean + gaps.mean, math.hypot(stderr, gaps.stderr), "martingale dual", True)


def _pathwise_maxima(
    model: Model, value: Value, starts: Array, inner: int, rng: np.random.Generator
) -> Array:
    dates, inner_noise = (
        model.horizon or 1,
        _shifted_noise(model, inner if model.noise_dim else 1, rng),
    )
    martingale, best = np.zeros(len(starts)), np.full(len(starts), -np.inf)
    for step in rollout(model, never_stopping(model), starts, fresh_noise(model, rng), dates):
        progress.advance(1 / dates)
        check_stopping(model, step.states, rng)
        check_dates(model, step.states, step.successors, step.terminated)
        running, weight = step.paths, model.discount**step.time
        payoffs = stop_rewards(model, step.states)
        # No best policy stops for nothing while it can go on, so those dates need not count.
        stopping = np.where(payoffs > 0, weight * payoffs - martingale[running], -np.inf)
        best[running] = np.maximum(best[running], stopping)
        # The states go unsorted, so that the bound does not rest on `exchangeable`.
        expected = backup(model, value, step.states, step.actions, inner_noise)
        martingale[running] -= weight * expected
        ended, alive = running[step.terminated], ~step.terminated
        best[ended] = np.maximum(best[ended], -martingale[ended])
        if alive.any():
            martingale[running[alive]] += weight * model.discount * value(step.successors[alive])
    return best


def _shifted_noise(model: Model, count: int, rng: np.random.Generator) -> OwnNoise:
    points = even_points(count, model.noise_dim)

    def draw(states: int) -> Array:
        uniform = points + rng.random((states, 1, model.noise_dim))
        uniform -= uniform >= 1
        noise = model.noise(np.maximum(uniform, 1e-17).reshape(states * count, model.noise_dim))
        return noise.reshape(states, count, noise.shape[1])

    return OwnNoise(count, draw)
