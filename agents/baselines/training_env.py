"""Environments behind stable-baselines3's vector interface. Importing this loads torch."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from falp.agents.simulation.stepping import Stepped
from falp.agents.simulation.translation import Translation, allowed_actions
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import NoModel, private_copy
from falp.envs.core import Array, Problem
from falp.envs.core.env import ModelEnv
from falp.envs.core.vector_env import ModelVectorEnv

# An episode that would never end is cut off after this many steps, or two effective horizons.
_EPISODE_STEPS = 200


def native_problem(env: Any, discount: float | None = None) -> Problem | None:
    """The problem, if `env` is a model or runs one. Only then can many copies step at once."""
    if not isinstance(env, gym.Env):
        return problem_of(env, discount)
    if isinstance(env.unwrapped, ModelEnv):
        # A wrapper may change the problem, and must then be stepped.
        with suppress(NoModel):
            return problem_of(env, discount)
    return None


def stepped_copies(stepped: Stepped, count: int) -> VecEnv:
    """Copies of an environment that has no model, with its edits and its wrappers."""
    translation = Translation.of(stepped)

    def make() -> gym.Env[Any, Any]:
        inner = gym.wrappers.TransformAction(
            private_copy(stepped.env), translation.actions, translation.action_space
        )
        return gym.wrappers.TransformObservation(
            inner, translation.observations, translation.observation_space
        )

    return DummyVecEnv([make] * count)


class ModelCopies(VecEnv):
    """The native vector environment behind SB3's interface, which resets in the same step."""

    def __init__(self, problem: Problem, count: int, time_limit: int | None = None) -> None:
        if time_limit is None and problem.horizon is None:
            time_limit = max(_EPISODE_STEPS, round(2 / (1.0001 - problem.discount)))
        self._problem = problem
        self._translation = Translation.of(problem)
        self._env = ModelVectorEnv(problem.model, count, time_limit)
        self._seen: Any = None
        super().__init__(count, self._translation.observation_space, self._translation.action_space)

    def reset(self) -> Array:
        self._seen = self._env.reset(seed=self._seeds, options=self._start_options())[0]
        self._reset_seeds()
        self._reset_options()
        return self._translation.observations(self._seen)

    def _start_options(self) -> dict[str, Any]:
        """SB3 keeps options for each copy, where the native environment takes a batch."""
        return {name: [own[name] for own in self._options] for name in self._options[0]}

    def step_async(self, actions: Array) -> None:
        if self._seen is None:
            raise gym.error.ResetNeeded("Call reset before step")
        wanted = self._translation.actions(np.asarray(actions))
        self._actions = allowed_actions(self._problem, self._seen, wanted)

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, report = self._env.step(self._actions)
        done = terminated | truncated
        columns = {name: report[name].tolist() for name in report if f"_{name}" in report}
        infos = [{name: columns[name][row] for name in columns} for row in range(self.num_envs)]
        if done.any():
            last = self._translation.observations(observations)
            for row in np.flatnonzero(done):
                infos[row]["terminal_observation"] = last[row]
                infos[row]["TimeLimit.truncated"] = not terminated[row]
            observations, _ = self._env.reset(options={"reset_mask": done})
        self._seen = observations
        return self._translation.observations(observations), rewards, done, infos

    def close(self) -> None:
        self._env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return self._of_copies([getattr(self._env, attr_name)] * self.num_envs, indices)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        result = getattr(self._env, method_name)(*args, **kwargs)
        # The masks already have a row for each copy.
        results = result if method_name == "action_masks" else [result] * self.num_envs
        return self._of_copies(results, indices)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return self._of_copies([False] * self.num_envs, indices)

    def _of_copies(self, results: Sequence[Any], indices: Any) -> list[Any]:
        return [results[copy] for copy in self._get_indices(indices)]
