import gymnasium as gym
import numpy as np
import pytest
from problems import inventory

import falp

pytestmark = pytest.mark.slow


def ppo(env, steps=128):
    from falp.benchmarks.sb3 import SB3Agent

    return SB3Agent("PPO", steps, n_steps=8, batch_size=32, learning_rate=1e-3).fit(env)


class Tenth(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 10


def test_ppo_trains_on_the_environment_with_its_edits_and_wrappers():
    pole = Tenth(gym.make("CartPole-v1"))
    pole.unwrapped.gravity = 1.0
    training = ppo(pole).learner.get_env()
    assert {each.gravity for each in training.get_attr("unwrapped")} == {1.0}
    assert training.get_original_reward() == pytest.approx(0.1)
    assert ppo(Tenth(inventory())).predict([[5, 5, 5]])[0].shape == (1, 1)


class Echo(gym.Env):
    """It pays for repeating the second part of the observation. Both are counted from -3."""

    action_space = gym.spaces.Discrete(2, start=-3)
    observation_space = gym.spaces.Tuple([gym.spaces.Box(0, 1, (1,)), action_space])

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.wanted = int(self.np_random.integers(-3, -1))
        return (np.zeros(1, np.float32), self.wanted), {}

    def step(self, action):
        return (np.zeros(1, np.float32), -3), float(action == self.wanted), True, False, {}


def test_ppo_learns_with_tuples_and_labels_that_start_below_zero():
    assert falp.evaluate(ppo(Echo(), 1000), Echo(), 20, discount=1).mean == 1


def test_stable_baselines3_makes_every_environment_from_its_id():
    from stable_baselines3.common.env_util import make_vec_env

    names = [name for name, spec in gym.registry.items() if "falp." in str(spec.entry_point)]
    assert "PerishableInventory-v0" in names
    for name in names:
        copies = make_vec_env(name, 2, seed=5)
        copies.reset()
        copies.action_space.seed(0)
        action = copies.action_space.sample()
        successors, _, _, infos = copies.step(np.array([action, action]))
        for seed, successor, info in zip((5, 6), successors, infos, strict=True):
            env = gym.make(name)
            env.reset(seed=seed)
            assert np.array_equal(info.get("terminal_observation", successor), env.step(action)[0])
