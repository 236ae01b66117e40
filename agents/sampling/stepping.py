"""Run a behaviour in a Gymnasium environment, one real step at a time."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from falp.agents.common.protocols import Behaviour
from falp.agents.common.transitions import Transitions
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.spaces import SpaceRows

_SEEDS = 2**31


class Stepped:
    """An environment that has no model, and so can only be reset and stepped."""

    def __init__(self, env: Any, discount: float) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"env must be a single Gymnasium environment to be stepped; got {env!r:.80}. An id "
                "becomes one through gym.make, and a model through falp.ModelEnv."
            )
        self.env, self.discount = env, discount
        self.state_rows = SpaceRows(env.observation_space, "observation")
        self.action_rows = SpaceRows(_action_space(env), "action")
        self.time_limit = time_limit_of(env)

    def episode(
        self, behaviour: Behaviour, rng: np.random.Generator, limit: int, budget: float = math.inf
    ) -> tuple[Transitions, bool]:
        """At most `limit` steps, and whether they are a whole episode, not cut by the `budget`."""
        state = self._row(self.env.reset(seed=int(rng.integers(_SEEDS)))[0])
        rows, terminated, truncated = list[tuple[Any, ...]](), False, False
        while not (terminated or truncated) and len(rows) < min(limit, budget):
            action = behaviour(state)
            obs, reward, terminated, truncated, _ = self.env.step(self.action_rows.emit(action)[0])
            reward, successor = (
                checks.number("env.step's reward", np.asarray(reward).squeeze()),
                self._row(obs),
            )
            rows.append((state[0], action[0], reward, successor[0], bool(terminated)))
            state = successor
        states, actions, rewards, successors, ended = map(np.array, zip(*rows, strict=True))
        spaces = self.state_rows.space, self.action_rows.space
        steps = Transitions(None, states, actions, rewards, successors, ended, *spaces)
        return steps, terminated or truncated or len(rows) == limit

    def _row(self, obs: Any) -> Array:
        row = np.array(obs, dtype=float).reshape(1, -1)
        if row.shape[1] != self.state_rows.size or not np.isfinite(row).all():
            raise ValueError(f"env gave the observation {obs!r:.80}, which is not in its space")
        return self.state_rows.clip(row)


def discounted_total(episode: Transitions, discount: float) -> float:
    return float(episode.rewards @ discount ** np.arange(len(episode)))


def time_limit_of(env: Any) -> int | None:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            return env._max_episode_steps
        env = env.env
    return None


def own_discount(env: Any) -> float | None:
    return getattr(getattr(env, "unwrapped", None), "discount", None)


def _action_space(env: Any) -> spaces.Space[Any]:
    """`ClipAction` shows an unbounded space, though only the one beneath it matters."""
    inner = env
    while isinstance(inner, gym.Wrapper) and not SpaceRows(inner.action_space, "action").bounded:
        inner = inner.env
    return inner.action_space
