"""Stable-baselines3 agents, set up to do as well as they can on our problems."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import stable_baselines3
import torch
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from falp.agents.baselines.training_env import ModelCopies, native_problem, stepped_copies
from falp.agents.core import defaults
from falp.agents.simulation.stepping import Stepped, own_discount
from falp.agents.simulation.translation import Translation, allowed_actions
from falp.benchmarks.controls import ControlledModel, controls_of
from falp.envs.core import Array, Problem
from falp.envs.core.problem import describe
from falp.utils import checks

_COPIES = 16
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
        problem = native_problem(env, self.discount)
        self._controls = None if problem is None else controls_of(problem)
        if problem is not None and self._controls is not None:
            problem = describe(ControlledModel(problem, self._controls))
        setting, training = self._training_env(env, problem)
        self._setting = setting
        self._translation = Translation.of(setting)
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
        if isinstance(setting, Problem):
            # The learner's own seeding would give neighbouring seeds nearly the same copies.
            training.seed(self.seed * _COPIES)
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

    def _training_env(self, env: Any, problem: Problem | None) -> tuple[Problem | Stepped, VecEnv]:
        """Copies of the model if the environment has one of its own, and otherwise of itself."""
        if problem is not None:
            return problem, ModelCopies(problem, _COPIES)
        discount = self.discount or own_discount(env) or defaults.DISCOUNT
        stepped = Stepped(_Episodic(env) if self.episodic else env, discount)
        # One copy gives the off-policy learners a gradient step for each step that they take.
        return stepped, stepped_copies(stepped, _COPIES // 2 if self.algorithm == "PPO" else 1)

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
        actions = allowed_actions(self._setting, obs, self._translation.actions(actions))
        if self._controls is None:
            return actions, None
        decisions = self._controls.completed(np.atleast_2d(obs), np.atleast_2d(actions))
        return decisions.reshape(*actions.shape[:-1], -1), None
