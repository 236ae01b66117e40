"""What `evaluate` counts: time limits, late rewards, masks and wrappers."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from problems import Constant, inventory

import falp


class Income(falp.Model):
    """The state is the time, and the reward is a given function of it."""

    observation_space, action_space = gym.spaces.Box(0, np.inf, (1,)), gym.spaces.Discrete(1)
    discount, noise_dim = 0.9, 0

    def __init__(self, paid):
        self.paid = paid

    def initial_states(self, count, rng):
        return np.zeros((count, 1))

    def step(self, states, actions, noise):
        return states + 1, 1.0 * self.paid(states[:, 0]), np.zeros(len(states), bool)


@pytest.mark.parametrize("stepped", [False, True])
@pytest.mark.parametrize(
    "paid",
    [
        lambda t: 1.108**t,
        lambda t: -(1.09**t) * (t % 4 == 0),
        lambda t: 1e6 * (t == 150),
        lambda t: t**3,
    ],
    ids=["growing", "growing in a cycle", "one late prize", "cubic"],
)
def test_late_rewards_are_counted(paid, stepped):
    env, times = falp.ModelEnv(Income(paid)), np.arange(6000.0)
    env = wrappers.TransformReward(env, float) if stepped else env
    assert falp.evaluate(Constant(0), env, 2).mean == pytest.approx(0.9**times @ paid(times), 2e-3)


def test_a_return_that_has_no_limit_is_not_given_in_silence():
    with pytest.warns(UserWarning, match="infinite"):
        falp.evaluate(Constant(0), Income(lambda t: 1.12**t), 2)


def test_an_episodes_total_ends_at_the_shortest_time_limit():
    line = falp.TableModel([np.eye(9, k=1) + np.diag(np.arange(9) == 8)], np.arange(9), 0.9)
    env = wrappers.TimeLimit(wrappers.TimeLimit(falp.ModelEnv(line), 4), 7)
    for each in (env, falp.ModelVectorEnv(line, 2, 4)):
        assert falp.evaluate(Constant(0), each, 3, discount=1).mean == 0 + 1 + 2 + 3


def test_wrappers_that_only_recode_keep_the_paths():
    env = inventory(instance="3d-2")
    low, high = env.observation_space.low, env.observation_space.high
    wrapped = wrappers.RescaleAction(env, np.float32(0), np.float32(1))
    wrapped = wrappers.RescaleObservation(wrapped, np.float32(0), np.float32(1))
    wrapped = wrappers.RecordEpisodeStatistics(wrappers.ClipAction(wrapped))

    def order(stock):
        return 16 - stock.sum(axis=1, keepdims=True)

    plain = falp.evaluate(lambda stock: order(stock).clip(0, 10), env, 4)
    recoded = falp.evaluate(lambda shares: order(low + shares * (high - low)) / 10, wrapped, 4)
    assert recoded.returns == pytest.approx(plain.returns, rel=1e-4)


def test_a_policy_is_given_taxis_masks_and_need_not_keep_to_them():
    env = gym.make(max(name for name in gym.registry if name.startswith("Taxi-")))

    class Watcher:
        def predict(self, obs, action_masks):
            assert np.array_equal(action_masks, [env.unwrapped.action_mask(each) for each in obs])
            return np.full(len(obs), 5), None

    assert falp.evaluate(Watcher(), env, 5, discount=0.5).mean == pytest.approx(-20)
