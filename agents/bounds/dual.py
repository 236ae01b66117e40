"""The martingale dual of a stopping problem (Rogers; Haugh and Kogan).

For any martingale M that starts at zero, E max_t (discounted payoff_t - M_t) is at least the best
return. M is built from the value function's surprises, V(s') - E V(s'). The inner mean uses a
Sobol set under a fresh random shift, so it is unbiased, M stays a martingale, and sampling error
can only loosen the bound.
"""

import numpy as np

from falp.agents.common import progress
from falp.agents.common.protocols import Value
from falp.agents.common.streams import Purpose, stream
from falp.agents.policies.bellman import OwnNoise, continuation
from falp.agents.sampling.evaluation import Score
from falp.agents.sampling.rollouts import fresh_noise, never_stopping, rollout
from falp.envs.core.checks import Array
from falp.envs.core.model import Model, even_points
from falp.envs.core.stopping import stop_rewards


def martingale_dual(model: Model, value: Value, seed: int | None, paths: int, inner: int) -> Score:
    rng, dates = stream(Purpose.BOUND, seed), model.horizon or 1
    inner_noise = _shifted_noise(model, inner if model.noise_dim else 1, rng)
    martingale, best = np.zeros(paths), np.full(paths, -np.inf)
    starts = model.initial_states(paths, rng)
    for step in rollout(model, never_stopping(model), starts, fresh_noise(model, rng), dates):
        progress.advance(1 / dates)
        running, weight = step.paths, model.discount**step.time
        payoffs = stop_rewards(model, step.states)
        # No best policy stops for nothing while it can go on, so those dates need not count.
        stopping = np.where(payoffs > 0, weight * payoffs - martingale[running], -np.inf)
        best[running] = np.maximum(best[running], stopping)
        martingale[running] -= weight * continuation(model, value, step.states, inner_noise)
        ended, alive = running[step.terminated], ~step.terminated
        best[ended] = np.maximum(best[ended], -martingale[ended])
        if alive.any():
            martingale[running[alive]] += weight * model.discount * value(step.successors[alive])
    return Score.of(best)


def _shifted_noise(model: Model, count: int, rng: np.random.Generator) -> OwnNoise:
    points = even_points(count, model.noise_dim)

    def draw(states: int) -> Array:
        uniform = points + rng.random((states, 1, model.noise_dim))
        uniform -= uniform >= 1
        noise = model.noise(np.maximum(uniform, 1e-17).reshape(states * count, model.noise_dim))
        return noise.reshape(states, count, noise.shape[1])

    return OwnNoise(count, draw)
