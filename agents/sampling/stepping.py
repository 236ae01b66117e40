"""Run a behaviour in a Gymnasium environment, one real step at a time."""

import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from falp.agents.common.protocols import Behaviour
from falp.agents.common.transitions import Transitions
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.env import ModelEnv
from falp.envs.core.masks import checked_masks, takes_masks
from falp.envs.core.nesting import flattened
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
        self.state_rows = SpaceRows(env.observation_space, "observation", nested=True)
        self.action_rows = SpaceRows(_action_space(env), "action")
        self.time_limit = time_limit_of(env)
        self._info: dict[str, Any] = {}
        self._strayed = False

    def masks(self) -> Array | None:
        """One row for the present state, from `action_masks()` or else from the last `info`."""
        if not takes_masks(self.action_rows):
            return None
        if self.env.has_wrapper_attr("action_masks"):
            flags = self._own_masks()
        else:
            flags = self._info.get("action_mask", self._info.get("action_masks"))
        try:
            return None if flags is None else checked_masks(self.action_rows, flags, 1, "A mask")
        except ValueError as error:
            warnings.warn(f"{error}. It came from env, and is ignored.", stacklevel=2)
            return None

    def _own_masks(self) -> Any:
        # falp's own environments have the method whatever their actions, but mask only Discrete.
        if isinstance(self.env.unwrapped, ModelEnv) and not self.action_rows.scalar:
            return None
        return self.env.get_wrapper_attr("action_masks")()

    def episode(
        self, behaviour: Behaviour, rng: np.random.Generator, limit: int, budget: float = math.inf
    ) -> tuple[Transitions, bool]:
        """At most `limit` steps, and whether they are a whole episode, not cut by the `budget`."""
        obs, self._info = self.env.reset(seed=int(rng.integers(_SEEDS)))
        state = self._row(obs)
        rows, terminated, truncated = list[tuple[Any, ...]](), False, False
        while not (terminated or truncated) and len(rows) < min(limit, budget):
            action = behaviour(state)
            outcome = self.env.step(self.action_rows.emit(action)[0])
            obs, given, terminated, truncated, self._info = outcome
            reward = checks.number("env.step's reward", np.asarray(given).squeeze())
            successor = self._row(obs)
            rows.append((state[0], action[0], reward, successor[0], bool(terminated)))
            state = successor
        states, actions, rewards, successors, ended = map(np.array, zip(*rows, strict=True))
        spaces = self.state_rows.space, self.action_rows.space
        steps = Transitions(None, states, actions, rewards, successors, ended, *spaces)
        return steps, terminated or truncated or len(rows) == limit

    def _row(self, obs: Any) -> Array:
        if self.state_rows.nested:
            obs = flattened(self.state_rows.space, obs, "env's observation")
        row = np.array(obs, dtype=float).reshape(1, -1)
        if row.shape[1] != self.state_rows.size or not np.isfinite(row).all():
            raise ValueError(f"env gave the observation {obs!r:.80}, which is not in its space")
        if not (self._strayed or self.state_rows.holds(row)):
            self._strayed = True
            warnings.warn(
                f"env gave the observation {row[0]}, outside {self.state_rows.space}. Such "
                "observations are clipped, so widen its observation_space.",
                stacklevel=2,
            )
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
        if isinstance(inner, gym.ActionWrapper) and not isinstance(inner, gym.wrappers.ClipAction):
            break  # it changes actions, so the space beneath it means something else
        inner = inner.env
    return inner.action_space
