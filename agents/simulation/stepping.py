"""Run a behaviour in a Gymnasium environment, one real step at a time."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from falp.agents.core.fit import Behaviour
from falp.agents.core.transitions import Transitions, stacked_masks
from falp.envs.adapters.masks import reported_mask
from falp.envs.adapters.wrappers import time_limit_of
from falp.envs.core import Array, SpaceRows
from falp.envs.core.actions import checked_masks, takes_masks
from falp.envs.core.spaces import flattened, widened
from falp.utils import checks, deadline, notices

_SEEDS = 2**31


class Stepped:
    """An environment that has no model, and so can only be reset and stepped.

    With a `budget` of steps, it keeps every one that it takes in `episodes`, even if an error cuts
    an episode short.
    """

    def __init__(self, env: Any, discount: float, budget: int = 0, scoring: float = 1.0) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(
                f"env must be a single Gymnasium environment to be stepped; got {env!r:.80}. An id "
                "becomes one through gym.make, and a model through falp.ModelEnv."
            )
        self.env, self.discount, self.budget = env, discount, budget
        # The user scores an episode with this discount.
        self.scoring = scoring
        self.episodes = list[Transitions]()
        self.taken = 0
        self.state_rows = SpaceRows(env.observation_space, "observation", nested=True)
        self.action_rows = SpaceRows(_action_space(env), "action")
        # If the environment clips actions itself, any action will do.
        self.clips = self.action_rows.space is not env.action_space
        self.time_limit = time_limit_of(env)
        # This is one row for the present state, if that has a mask.
        self.masks: Array | None = None
        # This says whether any episode has terminated or been truncated.
        self.has_ended = False
        self._maskable = takes_masks(self.action_rows)

    def episode(
        self,
        behaviour: Behaviour,
        rng: np.random.Generator,
        limit: int,
        budget: float = math.inf,
        reports: list[dict[str, Any]] | None = None,
    ) -> tuple[Transitions, bool]:
        """At most `limit` steps, and whether no `budget` or deadline cut the episode short.

        Each step's `info` is added to `reports`, if that is given.
        """
        obs, info = self.env.reset(seed=int(rng.integers(_SEEDS)))
        state = self._row(obs)
        masks = list[Array | None]()
        rows = list[tuple[Any, ...]]()
        terminated = False
        truncated = False
        try:
            while not (terminated or truncated) and len(rows) < min(limit, budget):
                self.masks = self._masks_now(obs, info) if self._maskable else None
                action = behaviour(state)
                outcome = self.env.step(self.action_rows.emit(action)[0])
                obs, reward, terminated, truncated, info = outcome
                if not (isinstance(reward, float) and math.isfinite(reward)):
                    reward = checks.number("env.step's reward", np.asarray(reward).squeeze())
                successor = self._row(obs)
                masks.append(self.masks)
                if reports is not None:
                    # An environment may fill the same dict, and the same arrays, at every step.
                    reports.append({name: _kept(value) for name, value in info.items()})
                rows.append((state[0], action[0], reward, successor[0], bool(terminated)))
                state = successor
                if deadline.passed():
                    break
        finally:
            if rows:
                states, actions, rewards, following, ended = map(np.array, zip(*rows, strict=True))
                spaces = self.env.observation_space, self.action_rows.space
                flags = stacked_masks(masks[: len(rows)], [1] * len(rows))
                steps = Transitions(
                    None, states, actions, rewards, following, ended, *spaces, flags
                )
                self.taken += len(steps)
                if self.budget:
                    self.episodes.append(steps)
        self.has_ended |= bool(terminated or truncated)
        return steps, terminated or truncated or len(rows) == limit

    def _masks_now(self, obs: Any, info: dict[str, Any]) -> Array | None:
        flags = reported_mask(self.env, obs, info)
        try:
            return None if flags is None else checked_masks(self.action_rows, flags, 1, "A mask")
        except ValueError as error:
            notices.warn(f"{error}. It came from env, and is ignored.", stacklevel=2)
            return None

    def _row(self, obs: Any) -> Array:
        if self.state_rows.nested:
            obs = flattened(self.state_rows.space, obs, "env's observation")
        row = np.array(obs, dtype=float).reshape(1, -1)
        fits = row.shape[1] == self.state_rows.size
        if fits and self.state_rows.holds(row):
            return self.state_rows.clip(row)
        if not (fits and np.isfinite(row).all()):
            raise ValueError(f"env gave the observation {obs!r:.80}, which is not in its space")
        # The space has not been widened yet, so this is the first such observation.
        if self.state_rows.space is self.env.observation_space:
            notices.warn(
                f"env gave the observation {row[0]}, outside {self.state_rows.space}. Such "
                "observations are taken as they are, but do widen its observation_space.",
                stacklevel=2,
            )
        # A policy is shown the row in the space's own type, so that must be able to hold it.
        self.state_rows = SpaceRows(widened(self.state_rows.space, row), "observation", nested=True)
        return row


def _kept(value: Any) -> Any:
    return value.copy() if isinstance(value, np.ndarray | list) else value


def discounted_total(episode: Transitions, discount: float) -> float:
    return float(episode.rewards @ discount ** np.arange(len(episode)))


def own_discount(env: Any) -> float | None:
    return getattr(getattr(env, "unwrapped", None), "discount", None)


def _action_space(env: Any) -> spaces.Space[Any]:
    """`ClipAction` shows an unbounded space, though only the one beneath it matters."""
    inner = env
    while isinstance(inner, gym.Wrapper) and not SpaceRows(inner.action_space, "action").bounded:
        if isinstance(inner, gym.ActionWrapper) and not isinstance(inner, gym.wrappers.ClipAction):
            # This wrapper changes actions, so the space beneath it means something else.
            break
        inner = inner.env
    return inner.action_space
