"""The difference that one action makes to the return, from twin paths with common noise.

Costs that no action can change cancel between the twins. A fitted value function cannot do that:
its errors on those costs, which may be large and sharp, leak into its choice of action.
"""

import numpy as np

from falp.agents.evaluation import Behaviour
from falp.envs.checks import Array
from falp.envs.model import AffineModel, Model

_PATIENCE = 3.0
_LEAST_SURVIVAL = 0.01


def advance(
    model: Model, states: Array, actions: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """A step whose reward is the mean one where that is cheap, since it varies far less."""
    if isinstance(model, AffineModel):
        following = model.next_states(states, actions, noise)
        return following, model.expected_rewards(states, actions), np.zeros(len(states), dtype=bool)
    return model.step(states, actions, noise)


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
    which keeps the estimate unbiased down to a survival chance of 1%.
    """
    count = len(states)
    spread = states.std(axis=0)
    inverse_spread = 1 / np.where(spread > 0, spread, 1.0)
    gains, steps, discount = np.zeros(count), 0, 1.0
    pairs, survival = np.arange(count), np.ones(count)
    luck, start = rng.uniform(_LEAST_SURVIVAL, 1, count), None
    twins, actions = np.vstack([states, states]), np.vstack([first, second])
    alive = np.ones(2 * count, dtype=bool)
    while len(pairs):
        count, steps = len(pairs), steps + len(twins)
        noise = np.tile(model.draw_noise(count, rng), (2, 1))
        twins, rewards, terminated = advance(model, twins, actions, noise)
        rewards, alive = rewards * alive, alive & ~terminated
        gains[pairs] += discount * (rewards[:count] - rewards[count:]) / survival
        distance = np.abs(twins[:count] - twins[count:]) @ inverse_spread
        start = distance + 1e-300 if start is None else start
        apart = np.where(
            alive[:count] & alive[count:], distance / start, alive[:count] | alive[count:]
        )
        discount *= model.discount
        survival = np.minimum(survival, _PATIENCE * discount * np.minimum(apart, 1.0))
        kept = np.flatnonzero(luck < survival)
        both = np.concatenate([kept, kept + count])
        pairs, survival, luck, start = pairs[kept], survival[kept], luck[kept], start[kept]
        twins, alive = twins.take(both, axis=0), alive[both]
        if len(pairs):
            actions = decide(twins)
    return gains, steps
