"""A native vector environment that steps all its copies in one call to the model."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from falp.envs.core import checks
from falp.envs.core.checker import check_model
from falp.envs.core.checks import Array
from falp.envs.core.env import ModelEnv, checked_render_mode, starting_states
from falp.envs.core.model import Model, uniforms


class _Streams:
    """One random stream for each copy, drawn in blocks so that a step needs no Python loop."""

    def __init__(self, seeds: list[int | None], model: Model) -> None:
        self._rngs = [np.random.default_rng(seed) for seed in seeds]
        self._length = int(np.clip(4_000_000 // (len(seeds) * max(model.noise_dim, 1)), 4, 256))
        self._model = model
        self._block = np.stack([self._draw(rng) for rng in self._rngs])
        self._used = np.zeros(len(seeds), dtype=int)

    def _draw(self, rng: np.random.Generator) -> Array:
        return self._model.noise(uniforms(rng, (self._length, self._model.noise_dim)))

    def take(self, advancing: Array) -> Array:
        for copy in np.flatnonzero(self._used == self._length):
            self._block[copy], self._used[copy] = self._draw(self._rngs[copy]), 0
        noise = self._block[np.arange(len(self._used)), self._used]
        self._used += advancing
        return noise


class ModelVectorEnv(VectorEnv[Any, Any, Any]):
    """`num_envs` copies of a model. A copy that ends is reset by its next step.

    After `reset(seed=s)`, copy `i` sees the noise of a single environment seeded `s + i`.

    Args:
        model: The problem.
        num_envs: The number of copies.
        max_episode_steps: Truncate an episode after this many steps.
        render_mode: As for `ModelEnv`.

    Raises:
        ValueError: If the model breaks the protocol or, in `step`, an action is not in the space.

    Example:
        >>> envs = falp.ModelVectorEnv(gym.make("PerishableInventory-v0").unwrapped.model, 1000)
        >>> envs.reset(seed=0)[0].shape
        (1000, 3)
    """

    single_env: type[ModelEnv] = ModelEnv

    def __init__(
        self,
        model: Model,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.model = check_model(model)
        self.num_envs = checks.whole("num_envs", num_envs)
        self.max_episode_steps = checks.optional_whole("max_episode_steps", max_episode_steps)
        self.metadata = self.single_env.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.render_mode = checked_render_mode(render_mode, self.metadata)
        self.single_observation_space = model.observation_space
        self.single_action_space = model.action_space
        self.observation_space = batch_space(model.observation_space, self.num_envs)
        self.action_space = batch_space(model.action_space, self.num_envs)
        self._streams: _Streams | None = None
        self._states = np.empty((self.num_envs, model.state_rows.size))
        self._steps = np.zeros(self.num_envs, dtype=int)
        self._ended = np.zeros(self.num_envs, dtype=bool)

    @property
    def discount(self) -> float:
        return self.model.discount

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options` may hold "state", and "reset_mask" to reset only some copies."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f'options["reset_mask"] must hold {self.num_envs} booleans')
        if self._streams is None and not mask.all():
            raise gym.error.ResetNeeded("Call reset for all copies before using reset_mask")
        if seed is not None or self._streams is None:
            seeds = self._seeds(seed)
            super().reset(seed=seeds[0])
            self._streams = _Streams(seeds, self.model)
        states = starting_states(self.model, self.num_envs, self.np_random, options)
        self._states[mask], self._steps[mask], self._ended[mask] = states[mask], 0, False
        return self.model.state_rows.emit(self._states), {}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        model, restarting = self.model, self._ended
        running = ~restarting
        streams = self._started("step")
        rows = model.action_rows.parse_exactly(actions, self.num_envs, "actions")
        noise = streams.take(running)
        info = {}
        for name, values in model.info(self._states, rows, noise).items():
            info[name], info[f"_{name}"] = values * running, running.copy()
        self._states, rewards, terminated = model.step(self._states, rows, noise)
        self._steps = (self._steps + 1) * running
        if restarting.any():
            self._states[restarting] = model.initial_states(restarting.sum(), self.np_random)
        terminated = terminated & running
        truncated = self._steps >= (self.max_episode_steps or np.inf)
        self._ended = terminated | truncated
        return model.state_rows.emit(self._states), rewards * running, terminated, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        self._started("render")
        return tuple(self.single_env.draw(self.model, s, self.render_mode) for s in self._states)

    def _started(self, caller: str) -> _Streams:
        if self._streams is None:
            raise gym.error.ResetNeeded(f"Call reset before {caller}")
        return self._streams

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = checks.whole("seed", seed, 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one number or {self.num_envs} of them")
        return [checks.optional_whole("seed", each, 0) for each in seed]
