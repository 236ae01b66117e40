import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from problems import INVENTORY

import falp


class Drawn(falp.Model):
    """Random starts, ends, noise and masks, or not, as the seed has it."""

    observation_space = gym.spaces.Box(0, 1, (2,), np.float64)
    action_space, discount = gym.spaces.Discrete(3), 0.9

    def __init__(self, rng):
        self.noise_dim, self.start_noise = int(rng.integers(3)), rng.random() < 0.7
        self.ending = rng.choice([0, 0.3])
        if rng.random() < 0.5:
            self.allowed = lambda states, actions: (actions[:, 0] < 2) | (states[:, 0] < 0.5)

    def initial_states(self, count, rng):
        return (
            0.5 * rng.beta(2, 3, (count, 2)) + 0.4 if self.start_noise else np.full((count, 2), 0.6)
        )

    def step(self, states, actions, noise):
        following = (0.7 * states + 0.3 * actions + noise.sum(axis=1, keepdims=True)) % 1
        return following, states[:, 0] - following[:, 1], following[:, 1] < self.ending

    def info(self, states, actions, noise):
        return {"drawn": noise.sum(axis=1), "large": states[:, 0] > 0.5}


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, tuple | list) or getattr(theirs, "dtype", None) == np.dtype(object):
        for one, other in zip(ours, theirs, strict=True):
            assert_same(one, other)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_it_equals_sync_vector_env_on_random_models_seeds_and_masks(seed):
    rng, mode = np.random.default_rng(seed), list(AutoresetMode)[seed % 3]
    model, count, limit = Drawn(rng), int(rng.integers(1, 5)), int(rng.choice([4, 1000]))
    ours = falp.ModelVectorEnv(model, count, limit, autoreset_mode=mode)
    copies = [lambda: gym.wrappers.TimeLimit(falp.ModelEnv(model), limit)] * count
    theirs = SyncVectorEnv(copies, autoreset_mode=mode)
    assert_same(ours.reset(seed=seed), theirs.reset(seed=seed))
    for _ in range(300):
        actions = rng.integers(2, size=count)
        assert_same(result := ours.step(actions), theirs.step(actions))
        mask = rng.random(count) < 0.01
        mask |= (result[2] | result[3]) & (mode is AutoresetMode.DISABLED)
        if mask.any():
            seeds = [None, 7, [[None, 3][rng.integers(2)] for _ in mask]][rng.integers(3)]
            assert_same(
                *(e.reset(seed=seeds, options={"reset_mask": mask}) for e in (ours, theirs))
            )


def test_a_finished_copy_is_not_stepped_and_its_action_is_ignored():
    envs = gym.make_vec("KnockOutBermudan-v0", 2, barrier=None)
    envs.reset(seed=0), envs.step([0, 0]), envs.step([1, 0])
    assert envs.step([99, 0])[0][:, -1].tolist() == [0, 3]


@pytest.mark.parametrize(("limit", "first"), [(-1, None), (None, 200), (3, 3)])
def test_make_vec_limits_episodes_as_make_does(limit, first):
    envs = gym.make_vec(INVENTORY, 1, max_episode_steps=limit, disable_env_checker=True)
    envs.reset(seed=0)
    assert next((t for t in range(1, 250) if envs.step([[1]])[3][0]), None) == first
