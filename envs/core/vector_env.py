"""A native vector environment that steps all its copies in one call to the model."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from falp.envs.core.actions import require_allowed
from falp.envs.core.checker import check_protocol
from falp.envs.core.env import (
    ModelEnv,
    checked_render_mode,
    current_masks,
    refreshed,
    reports_masks,
    starting_states,
)
from falp.envs.core.noise import uniforms
from falp.utils import checks
from falp.utils.checks import Array


class ModelVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of a model, which behave as `SyncVectorEnv`'s copies of `ModelEnv` do.

    After `reset(seed=s)`, copy `i` has the starts and noise of one environment seeded `s + i`.

    Args:
        model: The problem.
        num_envs: The number of copies.
        max_episode_steps: Truncate an episode after this many steps; None or -1 never does.
        render_mode: As for `ModelEnv`.
        autoreset_mode: Gymnasium's. By default a copy that ends is reset by its next step.

    Raises:
        ValueError: If the model breaks the protocol or, in `step`, an action is not allowed.

    Examples:
        >>> envs = falp.ModelVectorEnv(gym.make("PerishableInventory-v0").unwrapped.model, 1000)
        >>> envs.reset(seed=0)[0].shape
        (1000, 3)
    """

    single_env: type[ModelEnv] = ModelEnv

    def __init__(
        self,
        model: Any,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self.model, self._problem = model, check_protocol(model)
        self.num_envs = checks.whole("num_envs", num_envs)
        limit = None if max_episode_steps == -1 else max_episode_steps
        self.max_episode_steps = checks.optional_whole("max_episode_steps", limit)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        checks.choice("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = self.single_env.metadata | {"autoreset_mode": self.autoreset_mode}
        self.render_mode = checked_render_mode(render_mode, self.metadata)
        self.single_observation_space = deepcopy(model.observation_space)
        self.single_action_space = deepcopy(model.action_space)
        self.observation_space = batch_space(model.observation_space, self.num_envs)
        self.action_space = batch_space(model.action_space, self.num_envs)
        self._streams, self._started = Streams(self.num_envs, self._problem.noise_dim), False
        self._unused_rng = np.random.default_rng(0)
        self._states = np.empty((self.num_envs, self._problem.state_rows.size))
        self._steps = np.zeros(self.num_envs, dtype=int)
        self._ended = np.zeros(self.num_envs, dtype=bool)

    @property
    def discount(self) -> float:
        return self.model.discount

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options` may hold "state", and "reset_mask" to reset only some copies."""
        options, self._problem = dict(options or {}), refreshed(self._problem, self.model)
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f'options["reset_mask"] must hold {self.num_envs} booleans')
        if not self._started and not mask.all():
            raise gym.error.ResetNeeded("Call reset for all copies before using reset_mask")
        seeds, copies = self._seeds(seed), np.flatnonzero(mask)
        given = None
        if options:
            given = starting_states(self._problem, self.num_envs, self._unused_rng, options)[copies]
        super().reset(seed=seeds[0])
        for copy in copies.tolist():
            self._streams.seed(copy, seeds[copy])
        self._restart(copies, given)
        self._started = True
        return self._problem.state_rows.emit(self._states), self._mask_info(mask)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        self._require_started("step")
        restarting = self._ended.copy()
        if restarting.any() and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                'Reset the copies that ended, through options["reset_mask"]'
            )
        rewards, terminated = np.zeros(self.num_envs), np.zeros(self.num_envs, dtype=bool)
        running, info = np.flatnonzero(~restarting), dict[str, Any]()
        if len(running):
            rewards[running], terminated[running], info = self._advance(running, actions)
        self._restart(np.flatnonzero(restarting))
        truncated = self._steps >= (self.max_episode_steps or np.inf)
        self._ended, everyone = terminated | truncated, np.ones(self.num_envs, dtype=bool)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            info = self._restart_at_once(info, terminated)
        info |= self._mask_info(everyone, terminated & self._ended)
        return self._problem.state_rows.emit(self._states), rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """Whether each action of a `Discrete` space (column) is allowed in each copy (row)."""
        self._require_started("action_masks")
        return current_masks(self._problem, self._states, self._ended)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        self._require_started("render")
        return tuple(self.single_env.draw(self.model, s, self.render_mode) for s in self._states)

    def _advance(self, running: Array, actions: Any) -> tuple[Array, Array, dict[str, Any]]:
        """Step these copies. The others' actions are ignored, whatever they are."""
        model, states = self._problem.model, self._states[running]
        if len(running) < self.num_envs and np.shape(actions)[:1] == (self.num_envs,):
            actions = np.asarray(actions)[running]
            rows = self._problem.action_rows.parse_exactly(actions, len(running), "actions")
        else:
            rows = self._problem.action_rows.parse_exactly(actions, self.num_envs, "actions")[
                running
            ]
        require_allowed(self._problem, states, rows)
        noise, info = self._problem.noise(self._streams.uniform(running)), {}
        for name, values in model.info(states, rows, noise).items():
            info[name], info[f"_{name}"] = np.zeros(self.num_envs, values.dtype), ~self._ended
            info[name][running] = values
        self._states[running], rewards, terminated = model.step(states, rows, noise)
        self._steps[running] += 1
        return rewards, terminated, info

    def _restart(self, copies: Array, states: Array | None = None) -> None:
        if not len(copies):
            return
        self._states[copies] = self._starts(copies) if states is None else states
        self._steps[copies], self._ended[copies] = 0, False

    def _starts(self, copies: Array) -> Array:
        before = self._unused_rng.bit_generator.state
        states = self._problem.model.initial_states(len(copies), self._unused_rng)
        if self._unused_rng.bit_generator.state == before:
            return states  # they took no random number, so no copy's own stream is needed
        rngs = map(self._streams.generator, copies.tolist())
        return np.vstack([self._problem.model.initial_states(1, rng) for rng in rngs])

    def _restart_at_once(self, info: dict[str, Any], terminated: Array) -> dict[str, Any]:
        """Move the last observation and report of the copies that ended aside, and restart them."""
        ended, last = self._ended.copy(), np.full(self.num_envs, None, dtype=object)
        for copy in np.flatnonzero(ended):
            last[copy] = self._problem.state_rows.emit(self._states[copy, None])[0]
        final = {name: values * ended for name, values in info.items()}
        final |= self._mask_info(ended, terminated)
        going = {} if ended.all() else {name: values * ~ended for name, values in info.items()}
        self._restart(np.flatnonzero(ended))
        return going | {
            "final_obs": last,
            "_final_obs": ended,
            "final_info": final,
            "_final_info": ended,
        }

    def _mask_info(self, copies: Array, terminated: Array | None = None) -> dict[str, Any]:
        if not reports_masks(self._problem):
            return {}
        masks = current_masks(
            self._problem, self._states, ~copies if terminated is None else terminated
        )
        return {"action_mask": (masks & copies[:, None]).astype(np.int8), "_action_mask": copies}

    def _require_started(self, caller: str) -> None:
        if not self._started:
            raise gym.error.ResetNeeded(f"Call reset before {caller}")

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = checks.whole("seed", seed, 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one number or {self.num_envs} of them")
        return [checks.optional_whole("seed", each, 0) for each in seed]


class Streams:
    """Each gives the numbers that a single environment would draw, in the same order.

    Noise is drawn ahead in blocks, so that a step needs no Python loop. A copy that needs its
    generator for a random start first winds it back to the last number that it used.
    """

    def __init__(self, count: int, width: int) -> None:
        self._length = int(np.clip(4_000_000 // (count * max(width, 1)), 4, 256))
        self._rngs: dict[int, np.random.Generator] = {}
        self._marks: dict[int, Mapping[str, Any]] = {}  # each generator's state before its block
        self._blocks = np.empty((count, self._length, width))
        self._used = np.full(count, self._length)

    def seed(self, copy: int, seed: int | None) -> None:
        """None keeps the stream that the copy has."""
        if seed is not None or copy not in self._rngs:
            self._rngs[copy], self._used[copy] = np.random.default_rng(seed), self._length

    def uniform(self, copies: Array) -> Array:
        """The next row of each of these copies."""
        for copy in copies[self._used[copies] == self._length].tolist():
            rng = self._rngs[copy]
            self._marks[copy], self._used[copy] = rng.bit_generator.state, 0
            self._blocks[copy] = uniforms(rng, self._blocks.shape[1:])
        rows = self._blocks[copies, self._used[copies]]
        self._used[copies] += 1
        return rows

    def generator(self, copy: int) -> np.random.Generator:
        rng = self._rngs[copy]
        if self._used[copy] < self._length:
            rng.bit_generator.state = self._marks[copy]
            rng.random(self._blocks[copy, : self._used[copy]].shape)
            self._used[copy] = self._length
        return rng
