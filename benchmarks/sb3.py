"""Stable-baselines3 agents, set up to do as well as they can on our problems."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
import stable_baselines3
import torch
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from falp.agents.core import defaults
from falp.agents.simulation.stepping import Stepped, own_discount
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import NoModel, private_copy
from falp.envs.core import Array, Model, Problem, within_limits
from falp.envs.core.env import ModelEnv
from falp.envs.core.vector_env import ModelVectorEnv
from falp.utils import checks

_COPIES = 16
_EPISODE_STEPS = 200
_CHECKPOINTS = 5
# For classic control, where steps are scarce: many updates for each.
_CONTROL_SETTINGS: dict[str, dict[str, Any]] = {
    "PPO": {
        "n_steps": 256,
        "batch_size": 256,
        "learning_rate": lambda remaining: 1e-3 * max(remaining, 0.0),
    },
    "SAC": {"learning_rate": 1e-3, "policy_kwargs": {"net_arch": [64, 64]}},
    "DQN": {
        "learning_rate": lambda remaining: 1e-3 * max(remaining, 0.1),
        "batch_size": 128,
        "learning_starts": 1000,
        "train_freq": 2,
        "target_update_interval": 250,
        "exploration_fraction": 0.15,
        "policy_kwargs": {"net_arch": [128, 128]},
    },
}


class _Translation:
    """What the learner sees and sends.

    It sees flat observations with exchangeable entries sorted. It sends continuous actions in
    [-1, 1], and discrete ones that are counted from 0.
    """

    def __init__(self, setting: Problem | Stepped) -> None:
        self.problem = setting if isinstance(setting, Problem) else None
        self.exchangeable = self.problem.exchangeable if self.problem else ()
        self.rows = rows = setting.action_rows
        self.action_space, self.observation_space = rows.space, setting.state_rows.space
        # SB3 would take a model's counts, such as stocks and queues, for unordered labels. And it
        # stores normalised observations in their space's type, so it would round whole-number ones.
        states = setting.state_rows
        counts = self.problem and isinstance(states.space, spaces.MultiDiscrete)
        if counts or (isinstance(states.space, spaces.Box) and states.integer):
            low, high = (each.reshape(states.space.shape) for each in (states.low, states.high))
            self.observation_space = spaces.Box(low.astype(np.float32), high.astype(np.float32))
        # SB3 takes no observation with several parts, nor labels that do not start at 0.
        shifted = np.any(getattr(self.observation_space, "start", 0))
        self._flattens = shifted or isinstance(states.space, spaces.Tuple | spaces.Dict)
        if self._flattens:
            width = spaces.flatdim(states.space)
            self.observation_space = spaces.Box(-np.inf, np.inf, (width,), np.float32)
        self._states = states
        if isinstance(rows.space, spaces.Box):
            self.action_space = spaces.Box(-1, 1, (rows.size,), dtype=np.float32)
        elif isinstance(rows.space, spaces.Discrete):
            self.action_space = spaces.Discrete(rows.space.n)
        elif isinstance(rows.space, spaces.MultiDiscrete):
            self.action_space = spaces.MultiDiscrete(rows.space.nvec)

    def observations(self, observations: Any) -> Array:
        if self._flattens:
            space, (rows, single) = (
                self._states.space,
                self._states.parse_finite(observations, "obs"),
            )
            members = iterate(batch_space(space, len(rows)), self._states.emit(rows))
            flat = np.array([spaces.flatten(space, member) for member in members], np.float32)
            return flat[0] if single else flat
        if not self.exchangeable:
            return observations
        entries, ordered = list(self.exchangeable), np.array(observations)
        ordered[..., entries] = np.sort(ordered[..., entries], axis=-1)
        return ordered

    def actions(self, actions: Array, observations: Any = None) -> Array:
        """An action that the model forbids is cut back, as our own agents' are."""
        rows, problem = self.rows, self.problem
        if isinstance(rows.space, spaces.Box):
            actions = rows.from_unit((np.clip(actions, -1, 1) + 1) / 2).astype(rows.space.dtype)
        else:
            actions = actions + rows.low.astype(int).reshape(rows.space.shape or ())
        if problem is None or not problem.constrained:
            return actions
        states, wanted = problem.state_rows.parse(observations)[0], rows.parse(actions)[0]
        return rows.emit(within_limits(problem, states, wanted)).reshape(actions.shape)


class _TrainingEnv(VecEnv):
    """The native vector environment behind SB3's interface, which resets in the same step."""

    def __init__(self, model: Model, translation: _Translation, seed: int) -> None:
        self._translation = translation
        steps = None if model.horizon else max(_EPISODE_STEPS, round(2 / (1.0001 - model.discount)))
        self._env = ModelVectorEnv(model, _COPIES, steps)
        self._env.reset(seed=seed * _COPIES)
        super().__init__(_COPIES, translation.observation_space, translation.action_space)

    def reset(self) -> Array:
        self._seen = self._env.reset()[0]
        return self._translation.observations(self._seen)

    def step_async(self, actions: Array) -> None:
        self._actions = self._translation.actions(actions, self._seen)

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, _ = self._env.step(self._actions)
        done = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(_COPIES)]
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
        return [getattr(self._env, attr_name)] * _COPIES

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        return [getattr(self._env, method_name)(*args, **kwargs)] * _COPIES

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * _COPIES


class _Episodic(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated or truncated, False, info


class SB3Agent:
    """PPO, SAC or DQN with the problem's discount, and normalised observations and rewards.

    `options` go to the algorithm's constructor, over our settings. If `episodic`, a time limit in
    an environment with no model counts as the end, since nothing after it is scored.
    """

    def __init__(
        self,
        algorithm: str,
        steps: int,
        seed: int = 0,
        discount: float | None = None,
        episodic: bool = False,
        **options: Any,
    ) -> None:
        self.discount, self.episodic = discount, checks.flag("episodic", episodic)
        if "log_std" in options:  # of the actions' noise at first
            options["policy_kwargs"] = {"log_std_init": float(options.pop("log_std"))}
        self.algorithm = checks.choice("algorithm", algorithm, ["PPO", "SAC", "DQN"])
        self.steps, self.seed, self.options = checks.whole("steps", steps), seed, options

    def fit(self, env: Any, callback: Callable[[Any], Any] | None = None) -> "SB3Agent":
        torch.set_num_threads(1)  # networks this small gain nothing from more
        setting, training = self._training_env(env)
        discount = min(setting.discount, 1.0)
        self._normaliser = VecNormalize(
            training,
            norm_obs=isinstance(training.observation_space, spaces.Box),
            # A replay buffer would hold targets on a scale that keeps moving.
            norm_reward=self.algorithm == "PPO" or not isinstance(setting, Stepped),
            clip_reward=np.inf,  # the default would cut the first large payoffs
            gamma=discount,
        )
        self.learner = getattr(stable_baselines3, self.algorithm)(
            "MlpPolicy",
            self._normaliser,
            gamma=discount,
            seed=self.seed,
            device="cpu",
            **self._settings(setting) | self.options,
        )
        if self.algorithm == "PPO" and isinstance(setting, Problem) and setting.stopping:
            # A fair coin would stop at once, and the later dates would never be seen.
            with torch.no_grad():
                self.learner.policy.action_net.bias[setting.stopping.action] = -math.log(
                    setting.dates
                )
        interval = max(self.steps // (_CHECKPOINTS * training.num_envs), 1) * training.num_envs

        def checkpoint(*_: Any) -> bool:
            done = self.learner.num_timesteps
            if callback is not None and done % interval == 0 and done + interval <= self.steps:
                callback(self)
            return True

        self.learner.learn(self.steps, callback=checkpoint)
        return self

    @property
    def steps_taken(self) -> int:
        return self.learner.num_timesteps

    def _training_env(self, env: Any) -> tuple[Problem | Stepped, VecEnv]:
        """Copies of the model if the environment has one of its own, and otherwise of itself."""
        if isinstance(env.unwrapped, ModelEnv):
            with suppress(NoModel):  # A wrapper may change the problem, and must then be stepped.
                problem = problem_of(env, self.discount)
                self._translation = _Translation(problem)
                return problem, _TrainingEnv(problem.model, self._translation, self.seed)
        stepped = Stepped(env, self.discount or own_discount(env) or defaults.DISCOUNT)
        translation = self._translation = _Translation(stepped)

        def make() -> gym.Env[Any, Any]:
            inner = private_copy(env)
            inner = _Episodic(inner) if self.episodic else inner
            inner = gym.wrappers.TransformAction(
                inner, translation.actions, translation.action_space
            )
            return gym.wrappers.TransformObservation(
                inner, translation.observations, translation.observation_space
            )

        # One copy gives the off-policy learners a gradient step for each step that they take.
        return stepped, DummyVecEnv([make] * (_COPIES // 2 if self.algorithm == "PPO" else 1))

    def _settings(self, setting: Problem | Stepped) -> dict[str, Any]:
        if isinstance(setting, Stepped):
            return _CONTROL_SETTINGS[self.algorithm]
        if self.algorithm == "PPO":
            # The best of the settings tried for each kind; a faster rate derails some orderers.
            rate, trace = (1e-3, 0.8) if setting.stopping else (5e-4, 0.9)
            return {
                "n_steps": 256,
                "batch_size": 256,
                "gae_lambda": trace,
                "learning_rate": lambda remaining: rate * max(remaining, 0.0),
                "policy_kwargs": {"log_std_init": -1.0},
            }
        off_policy = {
            "batch_size": 256,
            "learning_starts": min(5000, self.steps // 10),
            "learning_rate": lambda remaining: 1e-3 * max(remaining, 0.05),
            "policy_kwargs": {"net_arch": [64, 64]},
            "train_freq": 1,
        }
        if self.algorithm == "SAC":
            return off_policy | {"gradient_steps": 2}
        return off_policy | {"target_update_interval": 2000, "exploration_final_eps": 0.01}

    def predict(
        self, obs: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        seen = self._normaliser.normalize_obs(self._translation.observations(obs))
        actions, _ = self.learner.predict(seen, deterministic=deterministic)
        return self._translation.actions(actions, obs), None
