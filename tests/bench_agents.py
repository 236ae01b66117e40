"""Users' agents and environments for the benchmark's tests."""

import os
import time

import gymnasium as gym
import numpy as np


class Fixed:
    def __init__(self, order=5, label="", pause=0, seed=0):
        self.order, self.pause = order + seed, pause

    def fit(self, env):
        time.sleep(self.pause)

    def predict(self, obs, deterministic=True):
        return np.full((len(obs), 1), self.order), None


class Raises(Fixed):
    def fit(self, env):
        raise RuntimeError("<b>no luck</b>")


class Dies(Fixed):
    def fit(self, env):
        os._exit(7)


def pole():
    return gym.make("CartPole-v1")
