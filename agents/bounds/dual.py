"""The martingale dual of a stopping problem (Rogers; Haugh and Kogan).

For any martingale M that starts at zero, E max_t (discounted payoff_t - M_t) is at least the best
return. M is built from the value function's surprises, V(s') - E V(s'). The inner mean uses a
Sobol set under a fresh random shift, so it is unbiased, M stays a martingale, and sampling error
can only loosen the bound.
"""

import numpy as np

from falp.agents import progress
from falp.agents.coordinates import canonical, stop_rewards
from falp.agents.evaluation import Score, stream
from falp.agents.lookahead import SUCCESSOR_CHUNK, continue_actions, mean_return
from falp.agents.numerics import in_chunks
from falp.agents.values import Value
from falp.envs.checks import Array
from falp.envs.model import Model, even_points


def martingale_dual(model: Model, value: Value, seed: int | None, paths: int, inner: int) -> Score:
    rng = stream("bound", seed)
    points = even_points(inner, model.noise_dim) if model.noise_dim else np.empty((1, 0))

    def expected(states: Array) -> Array:
        uniform = points + rng.random((len(states), 1, model.noise_dim))
        uniform -= uniform >= 1
        shape = uniform.shape
        noise = model.noise(np.maximum(uniform, 1e-17).reshape(shape[0] * shape[1], shape[2]))
        noise = noise.reshape(*shape[:2], noise.shape[1])
        actions = continue_actions(model, len(states))
        return mean_return(model, value, model.outcomes_under(states, actions, noise))

    states = np.asarray(model.initial_states(paths, rng), dtype=float)
    running, martingale, best = np.arange(paths), np.zeros(paths), np.full(paths, -np.inf)
    for date in range(model.horizon or 0):
        progress.advance(1 / (model.horizon or 1))
        weight = model.discount**date
        payoffs = stop_rewards(model, states)
        # No best policy stops for nothing while it can go on, so those dates need not count.
        stopping = np.where(payoffs > 0, weight * payoffs - martingale[running], -np.inf)
        best[running] = np.maximum(best[running], stopping)
        martingale[running] -= weight * in_chunks(
            expected, SUCCESSOR_CHUNK // len(points), canonical(model, states)
        )
        actions, noise = continue_actions(model, len(states)), model.draw_noise(len(states), rng)
        states, _, terminated = model.step(states, actions, noise)
        ended, running, states = running[terminated], running[~terminated], states[~terminated]
        best[ended] = np.maximum(best[ended], -martingale[ended])
        if not len(running):
            break
        martingale[running] += weight * model.discount * value(states)
    return Score.of(best)
