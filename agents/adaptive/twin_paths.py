"""The difference that one action makes to the return, from twin paths with common noise.

Costs that no action can change cancel between the twins. A fitted value function cannot do that:
its errors on those costs, which may be large and sharp, leak into its choice of action.
"""

import numpy as np

from falp.agents.common.protocols import Behaviour
from falp.agents.sampling.rollouts import rollout
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

_PATIENCE = 3.0
_LEAST_APART = 1e-3


def paired_gains(
    model: Model,
    decide: Behaviour,
    states: Array,
    first: Array,
    second: Array,
    rng: np.random.Generator,
) -> tuple[Array, int]:
    """The return of `first` less that of `second` at each state, and the steps simulated.

    Twins end at random as they converge and as the discount fades. Survivors count for more,
    which keeps the estimate unbiased.
    """
    count, spread = len(states), states.std(axis=0)
    inverse_spread = 1 / np.where(spread > 0, spread, 1.0)
    gains, survival, steps = np.zeros(count), np.ones(count), 0
    luck, alive = rng.random(count), np.ones(2 * count, dtype=bool)

    def behaviour(twins: Array) -> Array:
        return decide(twins) if steps else np.vstack([first, second])

    def noise(paths: Array) -> Array:
        return np.tile(model.draw_noise(len(paths) // 2, rng), (2, 1))

    for step in rollout(model, behaviour, np.vstack([states, states]), noise, mean_rewards=True):
        count, steps = len(step.paths) // 2, steps + len(step.paths)
        rewards, alive = step.rewards * alive, alive & ~step.terminated
        discount = model.discount**step.time
        gains[step.paths[:count]] += discount * (rewards[:count] - rewards[count:]) / survival
        distance = np.abs(step.successors[:count] - step.successors[count:]) @ inverse_spread
        if step.time == 0:
            start = distance + 1e-300
        apart = np.where(
            alive[:count] & alive[count:], distance / start, alive[:count] | alive[count:]
        )
        # Twins that have nearly met may part again, so only those that have met end for sure.
        apart = np.where(apart > 0, np.clip(apart, _LEAST_APART, 1.0), 0.0)
        chance = _PATIENCE * discount * model.discount * apart
        survival = np.minimum(survival, chance)
        kept = luck < survival
        if not alive.all():  # a twin that has ended marks time, at no reward
            step.restart(~alive, step.states[~alive])
        step.going_on = np.tile(kept, 2)
        survival, luck, start, alive = survival[kept], luck[kept], start[kept], alive[step.going_on]
    return gains, steps
