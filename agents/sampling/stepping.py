"""Run a behaviour in a Gymnasium environment, one real step at a time."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from falp.agents.common.protocols import Behaviour
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.spaces import SpaceRows

_SEEDS = 2**31


class Episode(NamedTuple):
    """A log's columns, and whether the episode ran to its end or its limit."""

    states: Array
    actions: Array
    rewards: Array
    successors: Array
    terminated: Array
    whole: bool

    def total(self, discount: float) -> float:
        return float(self.rewards @ discount ** np.arange(len(self.rewards)))


class Stepped(Model):
    """The spaces and the discount of an environment that can only be stepped."""

    def __init__(self, env: Any, discount: float) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"env must be a single Gymnasium environment to be stepped; got {env!r:.80}. An id "
                "becomes one through gym.make, and a model through falp.ModelEnv."
            )
        self.env, self.discount = env, discount
        self.observation_space, self.action_space = env.observation_space, _action_space(env)
        self.time_limit = time_limit_of(env)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError("an environment has only its own start")

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        raise NotImplementedError("an environment steps only from its own state")

    def episode(
        self, behaviour: Behaviour, rng: np.random.Generator, limit: int, budget: float = math.inf
    ) -> Episode:
        """At most `limit` steps. One that the `budget` cuts short is not whole."""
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
        return Episode(
            states,
            actions,
            rewards,
            successors,
            ended,
            terminated or truncated or len(rows) == limit,
        )

    def _row(self, obs: Any) -> Array:
        row = np.array(obs, dtype=float).reshape(1, -1)
        if row.shape[1] != self.state_rows.size or not np.isfinite(row).all():
            raise ValueError(f"env gave the observation {obs!r:.80}, which is not in its space")
        return self.state_rows.clip(row)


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
