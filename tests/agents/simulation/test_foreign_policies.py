import gymnasium as gym
import numpy as np
import pytest
from problems import INVENTORY, Constant, Shelf, inventory, short_option

import falp
from falp.benchmarks import roster


class Counter:
    """Exercises at its third step, which it knows only from its recurrent state."""

    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        assert deterministic
        seen = np.zeros((1, len(obs))) if state is None else state[0] * ~episode_start
        return (seen[0] == 2).astype(int), (seen + 1,)


def test_a_recurrent_policy_keeps_its_state_while_paths_end():
    class ByDate:
        def predict(self, obs):
            return (obs[:, -1] == 2).astype(int), None

    env = short_option(barrier=125)
    for options in ({}, {"average": True, "steps": 20}):
        scores = [falp.evaluate(each, env, 300, **options) for each in (Counter(), ByDate())]
        assert scores[0].mean == scores[1].mean > 0


def test_predict_takes_either_name_for_the_observation():
    rule = falp.BaseStock(16).fit(inventory())
    assert rule.predict(observation=[5, 5, 5])[0] == rule.predict(obs=[5, 5, 5])[0] == 1


@pytest.mark.slow
def test_a_learners_normalisation_is_applied():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(make_vec_env(INVENTORY, 2, seed=0))
    ppo = PPO("MlpPolicy", envs, n_steps=64, learning_rate=0.01, seed=0).learn(512)

    class ByHand:
        def predict(self, obs):
            return ppo.predict(envs.normalize_obs(obs), deterministic=True)

    assert falp.evaluate(ppo, inventory(), 9).mean == falp.evaluate(ByHand(), inventory(), 9).mean


def test_actions_on_another_scale_are_not_silent():
    policy = Constant(0.5)
    policy.action_space = gym.spaces.Box(-1, 1, (1,))
    with pytest.warns(UserWarning, match="RescaleAction"):
        falp.evaluate(policy, inventory(), 2)


def test_a_forbidden_action_is_refused():
    with pytest.raises(ValueError, match="policy's action.*not allowed"):
        falp.evaluate(Constant(9), Shelf())


def test_ppo_sees_large_payoffs_whole():
    agent = roster.make_agent("ppo(n_steps=16)", env := short_option(), 0, 16).fit(env)
    normaliser = agent.learner.get_vec_normalize_env()
    small, large = normaliser.normalize_reward(np.array([1.0, 1e4]))
    assert large == pytest.approx(1e4 * small)
