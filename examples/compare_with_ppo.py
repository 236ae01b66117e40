"""FALP against stable-baselines3's PPO, on the same demands. Needs the `baselines` extra.

Pass the number of PPO steps as the only argument; the default is 100,000.
"""

import sys

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import falp

env = gym.make("PerishableInventory-v0")
discount, max_order = env.unwrapped.discount, env.action_space.high


def rescaled_env():
    inventory = gym.make("PerishableInventory-v0")
    return gym.wrappers.RescaleAction(inventory, np.float32(-1), np.float32(1))


normaliser = VecNormalize(make_vec_env(rescaled_env, n_envs=8, seed=0), gamma=discount)
ppo = PPO("MlpPolicy", normaliser, gamma=discount, n_steps=256, batch_size=256, seed=0)
ppo.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)


class Unwrapped:
    """`evaluate` uses the plain environment, so the policy carries its own wrappers."""

    def predict(self, obs, deterministic=True):
        actions, _ = ppo.predict(normaliser.normalize_obs(obs), deterministic=deterministic)
        return (actions + 1) / 2 * max_order, None


policies = {"FALP": falp.FALP(seed=0).fit(env), "PPO": Unwrapped()}
scores = {name: falp.evaluate(each, env, episodes=1000, seed=1) for name, each in policies.items()}
for name, score in scores.items():
    print(f"{name}: cost {-score.mean:.1f} ± {score.stderr:.1f}")
