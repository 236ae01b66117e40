"""A small model with names and `info`, whose every number can be worked out by hand."""

import gymnasium as gym
import numpy as np

import falp


class Tanks(falp.Model):
    """Four levels drift at random. The action is paid for its nearness to the last of them."""

    observation_space = gym.spaces.Box(0, 10, (4,), np.float64)
    action_space = gym.spaces.Box(0, 20, (1,), np.float64)
    discount = 0.8
    noise_dim = 4
    state_names = ["a", "b", "c", "d"]
    action_names = ["pump"]

    def initial_states(self, count, rng):
        return np.full((count, 4), 5.0)

    def step(self, states, actions, noise):
        return 10 * noise, -np.abs(actions[:, 0] - states[:, 3]), np.zeros(len(states), bool)

    def info(self, states, actions, noise):
        return {"excess": np.maximum(actions[:, 0] - states[:, 3], 0), "rain": noise[:, :2]}


def b_plus_d(observations):
    return observations[:, [1]] + observations[:, [3]]


def five(observations):
    return np.full((len(observations), 1), 5.0)


def balance(observations):
    """This keeps CartPole's pole up for a while."""
    return (observations[:, 2] > 0).astype(int)
