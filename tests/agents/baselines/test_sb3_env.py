import gymnasium as gym
import numpy as np
import pytest
from problems import Regulator, inventory

import falp

pytestmark = pytest.mark.slow


def test_each_copy_steps_as_the_plain_environment_does_with_its_seed():
    copies = falp.sb3_env(inventory(), n_envs=3, seed=7)
    copies.reset()
    observations, rewards, _, infos = copies.step(np.array([[-1.0], [0.0], [1.0]]))
    for copy, share in enumerate([0, 0.5, 1]):
        env = inventory()
        env.reset(seed=7 + copy)
        observation, reward, _, _, info = env.step(share * env.action_space.high)
        assert np.array_equal(observations[copy], observation)
        assert (rewards[copy], infos[copy]["waste"]) == pytest.approx((reward, info["waste"]))


def test_a_time_limit_is_told_apart_from_an_ending():
    limited = gym.wrappers.TimeLimit(falp.ModelEnv(Regulator()), 2)
    for env, truncated in ((limited, True), (Regulator(horizon=2), False)):
        copies = falp.sb3_env(env, n_envs=2)
        copies.reset()
        assert not copies.step(np.zeros((2, 1)))[2].any()
        _, _, done, infos = copies.step(np.zeros((2, 1)))
        assert done.all() and infos[0]["TimeLimit.truncated"] == truncated
        assert "terminal_observation" in infos[1]


def test_a_saved_learner_is_evaluated_in_the_problems_own_units(tmp_path):
    from stable_baselines3 import PPO

    env = inventory()
    PPO("MlpPolicy", falp.sb3_env(env, 2), n_steps=32, device="cpu").save(tmp_path / "ppo")
    learner = PPO.load(tmp_path / "ppo", device="cpu")

    def by_hand(observations):
        shares = (learner.predict(observations, deterministic=True)[0] + 1) / 2
        return shares * env.action_space.high

    assert falp.evaluate(learner, env, 3).returns == pytest.approx(
        falp.evaluate(by_hand, env, 3).returns
    )


def test_an_environment_with_no_model_is_copied():
    assert falp.sb3_env(gym.make("CartPole-v1"), n_envs=2).reset().shape == (2, 4)
    with pytest.raises(ValueError, match="gym.make"):
        falp.sb3_env("CartPole-v1")


def test_a_learner_that_was_loaded_without_its_normaliser_is_not_scored_in_silence(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    env, copies = inventory(), VecNormalize(falp.sb3_env(inventory(), 2))
    learner = PPO("MlpPolicy", copies, n_steps=32, n_epochs=1, device="cpu").learn(64)
    learner.save(tmp_path / "ppo")
    with pytest.warns(UserWarning, match="trained under VecNormalize"):
        falp.evaluate(PPO.load(tmp_path / "ppo", device="cpu"), env, 3)
    whole = PPO.load(tmp_path / "ppo", env=copies, device="cpu")
    assert falp.evaluate(whole, env, 3).mean == falp.evaluate(learner, env, 3).mean
