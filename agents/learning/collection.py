"""Gather steps from an environment, at random or by a policy with some exploration."""

from typing import NamedTuple

import numpy as np

from falp.agents.common import progress
from falp.agents.common.masked import masked_actions
from falp.agents.common.protocols import Behaviour, Policy
from falp.agents.common.transitions import Transitions, joined
from falp.agents.sampling.stepping import Stepped, discounted_total
from falp.envs.core import deadline
from falp.envs.core.actions import are_amounts
from falp.envs.core.checks import Array
from falp.envs.core.masks import within_masks

_EPISODE_LIMIT = 1000  # steps, for an environment with no time limit of its own
_LONGEST_HOLD = 8  # mean steps for which a random action is kept
_RANDOM_SHARE, _JITTER = 0.1, 0.1


class Collected(NamedTuple):
    log: Transitions
    unexplored: list[Transitions]  # the whole episodes in which the policy acted by itself

    def returns(self, discount: float) -> Array:
        return np.array([discounted_total(episode, discount) for episode in self.unexplored])


def collect(
    env: Stepped, policy: Policy | None, steps: int, rng: np.random.Generator, explore: bool = True
) -> Collected:
    """`steps` steps, if time allows. With `explore`, every second episode has noisy actions."""
    episodes, unexplored, taken = list[Transitions](), [], 0
    while taken < steps and not (episodes and deadline.passed()):
        if policy is None:
            behaviour, own = _held_random(env, rng), False
        else:
            own = not (explore and len(episodes) % 2)
            behaviour = _own(policy, env) if own else _noisy(policy, env, rng)
        limit = env.time_limit or _EPISODE_LIMIT
        episode, whole = env.episode(_within_masks(env, behaviour, rng), rng, limit, steps - taken)
        episodes.append(episode)
        taken += len(episode)
        with deadline.lifted():  # steps are costly, so those taken are handed back
            progress.advance(0.1 * len(episode) / steps)
        if own and whole:
            unexplored.append(episode)
    return Collected(joined(*episodes), unexplored)


def _held_random(env: Stepped, rng: np.random.Generator) -> Behaviour:
    """Random actions, each held for several steps, which moves the state far from its start."""
    action, change = env.action_rows.sample(1, rng), _LONGEST_HOLD ** -rng.random()

    def behaviour(state: Array) -> Array:
        nonlocal action
        if rng.random() < change:
            action = env.action_rows.sample(1, rng)
        return action

    return behaviour


def _own(policy: Policy, env: Stepped) -> Behaviour:
    def behaviour(state: Array) -> Array:
        masks = env.masks
        return policy.decide(state) if masks is None else masked_actions(policy, state, masks)

    return behaviour


def _noisy(policy: Policy, env: Stepped, rng: np.random.Generator) -> Behaviour:
    rows, own = env.action_rows, _own(policy, env)
    amounts, jitter = are_amounts(rows), _JITTER * (rows.high - rows.low)

    def behaviour(state: Array) -> Array:
        if rng.random() < _RANDOM_SHARE:
            return rows.sample(1, rng)
        action = own(state)
        return rows.nearest(action + jitter * rng.normal(size=action.shape)) if amounts else action

    return behaviour


def _within_masks(env: Stepped, behaviour: Behaviour, rng: np.random.Generator) -> Behaviour:
    """An action that the environment's mask forbids gives way to a random allowed one."""

    def masked(state: Array) -> Array:
        action, masks = behaviour(state), env.masks
        return action if masks is None else within_masks(env.action_rows, masks, action, rng)

    return masked
