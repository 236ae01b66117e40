"""Search for a linear policy in real episodes, with no model.

A learned model misleads where the observation is not the whole state, and several amounts give a
policy many ways to exploit that. Real episodes cannot mislead. On equal seeds they share their
noise, so a few hundred are enough for a good first policy, near which a model is then learned.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from falp.agents.common.numerics import mean_products, rms
from falp.agents.common.protocols import Behaviour
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.common.transitions import Transitions, joined
from falp.agents.policies.network import ActionNetwork, state_units
from falp.agents.sampling.stepping import Stepped, discounted_total
from falp.envs.core import deadline
from falp.envs.core.checks import Array
from falp.envs.core.masks import within_masks

_LEAST_EPISODES = 400  # that the whole budget must allow
# Shares of the budget that are spent by the end of the search for a constant, of the gradient
# steps, and of the test. The rest is for the rounds with a model.
_CONSTANT, _GRADIENT, _TEST = 0.18, 0.78, 0.82
_PAIRS = 5  # of episodes, for each gradient step
_JITTER, _COOLING = 0.1, 0.7  # of an action's size, and the share of it that is gone by the end
_STEP = 0.7  # the change of the actions in a gradient step, as a share of the jitter
_SHRINKAGE = 5.0  # of the state's weights, which rest on less evidence than the constant


class Found(NamedTuple):
    network: ActionNetwork
    returns: Array  # in episodes that played no part in the search


class DirectSearch:
    def __init__(self, env: Stepped, steps: int, discount: float, seed: int) -> None:
        self._env, self._steps, self._discount = env, steps, discount
        self._rng, self._rows = stream(Purpose.FIT, seed, Draw.SAMPLE), env.action_rows
        self._episodes, self._taken = list[Transitions](), 0
        self._longest = max(steps // _LEAST_EPISODES, 1)

    @property
    def log(self) -> Transitions:
        return joined(*self._episodes)

    def run(self) -> Found | None:
        """None if a first episode shows that they are too long for there to be enough."""
        first, whole = self._env.episode(
            self._limited(lambda _: self._rows.sample(1, self._rng)),
            self._rng,
            self._steps,
            self._longest,
        )
        self._episodes, self._taken = [first], len(first)
        if not whole or self._steps < _LEAST_EPISODES or first.terminated.any():
            return None  # a better policy might make episodes that terminate far longer
        network, returns = self._with_feedback(self._best_constant()), []
        while self._within(_TEST):
            returns.append(self._return(network, self._seed()))
        return Found(network, np.array(returns))

    def _best_constant(self) -> Array:
        """By the cross-entropy method. Each generation runs on one seed."""
        rows, count = self._rows, 4 * min(self._rows.size, 5)
        span, weights = (
            rows.high - rows.low,
            np.log(count / 3 + 1) - np.log1p(np.arange(count // 3)),
        )
        mean, spread = rows.low + span / 3, np.diag((span / 3) ** 2)
        while self._within(_CONSTANT):
            actions, seed = (
                rows.clip(self._rng.multivariate_normal(mean, spread, count)),
                self._seed(),
            )
            returns = [self._return(partial(_always, action), seed) for action in actions]
            best = actions[np.argsort(returns)[::-1][: len(weights)]]
            spread = (spread + (best - mean).T * weights / weights.sum() @ (best - mean)) / 2
            mean = weights @ best / weights.sum()
        return mean

    def _with_feedback(self, constant: Array) -> ActionNetwork:
        """Natural policy gradients, from pairs of episodes with one seed and opposite jitter."""
        rows, size = self._rows, self._env.state_rows.size
        span = np.maximum(rows.high - rows.low, 1e-300)
        scale = np.maximum(np.maximum(np.abs(constant), span / 10), rows.integer / _JITTER)
        weights = np.vstack([np.zeros((size, rows.size)), constant / scale])
        network = ActionNetwork(
            np.zeros(size), np.ones(size), scale, np.empty((size + 1, 0)), weights
        )
        while self._within(_GRADIENT):
            spent = (self._taken / self._steps - _CONSTANT) / (_GRADIENT - _CONSTANT)
            jitter = _JITTER * (1 - _COOLING * spent)
            pairs = [self._pair(network, jitter) for _ in range(_PAIRS)]
            states, slopes = map(np.vstack, zip(*pairs, strict=True))
            network = network.in_units(*state_units(states), scale)
            features = network.features(states)
            system = mean_products(features, features) + np.diag([_SHRINKAGE] * size + [0.0])
            step = np.linalg.solve(system, mean_products(features, slopes))
            network.second[:] += step * _STEP * jitter / (rms(features @ step) or 1.0)
        return network

    def _pair(self, network: ActionNetwork, jitter: float) -> tuple[Array, Array]:
        """The states of two such episodes, and a noisy gradient of the return in each action."""
        noise, seed = self._rng.normal(size=(self._longest, self._rows.size)), self._seed()

        def episode(offsets: Array) -> Transitions:
            each = iter(offsets * jitter * network.scale)
            return self._episode(lambda state: network(state) + next(each), seed)

        up, down = episode(noise), episode(-noise)
        length = min(len(up), len(down))
        rewards = np.zeros(self._longest)
        rewards[: len(up)] += up.rewards
        rewards[: len(down)] -= down.rewards
        gains = np.cumsum((rewards * self._discount ** np.arange(self._longest))[::-1])[::-1]
        return (up.states[:length] + down.states[:length]) / 2, (noise * gains[:, None])[:length]

    def _return(self, behaviour: Behaviour, seed: int) -> float:
        return discounted_total(self._episode(behaviour, seed), self._discount)

    def _episode(self, behaviour: Behaviour, seed: int) -> Transitions:
        rng = np.random.default_rng(seed)
        episode, _ = self._env.episode(self._limited(behaviour), rng, self._longest)
        self._episodes.append(episode)
        self._taken += len(episode)
        return episode

    def _limited(self, behaviour: Behaviour) -> Behaviour:
        def limited(state: Array) -> Array:
            action, masks = self._rows.nearest(behaviour(state)), self._env.masks
            return action if masks is None else within_masks(self._rows, masks, action)

        return limited

    def _within(self, share: float) -> bool:
        return self._taken < share * self._steps and not deadline.passed()

    def _seed(self) -> int:
        return int(self._rng.integers(2**62))


def _always(action: Array, state: Array) -> Array:
    return action[None]
