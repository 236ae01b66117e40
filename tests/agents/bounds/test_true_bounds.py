import gymnasium as gym
import numpy as np
import pytest
import random_problems
from gymnasium.envs.toy_text import FrozenLakeEnv
from problems import SMALL, Regulator, Shelf, changed, inventory, table_env, table_values

import falp


@pytest.mark.quality
@pytest.mark.parametrize("seed", range(18))
def test_no_random_problem_gets_a_bound_on_the_wrong_side(seed):
    random_problems.check(seed)


@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP])
def test_one_good_action_among_thousands_is_found(kind):
    moves = {a: [(1.0, 0, 50.0 if a == 1234 else -a / 3000, True)] for a in range(3000)}
    env = table_env({0: moves})
    agent = kind(discount=0.9).fit(env)
    assert agent.act(0) == 1234
    assert falp.bound(agent, env).value == pytest.approx(50)


def test_a_second_peak_between_the_coarse_actions_is_found():
    def step(self, states, actions, noise):
        following, rewards, ended = Regulator.step(self, states, actions, noise)
        return following, rewards + 40 * (np.abs(actions[:, 0] - 2.1) < 0.05), ended

    agent = falp.FALP(**SMALL).fit(changed(Regulator(), step=step))
    assert agent.act([0.0]) == pytest.approx(2.1)


@pytest.mark.parametrize("penalty", [1e4, 1e10, 1e30, np.inf])
@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP])
def test_a_huge_penalty_leaves_the_other_values_exact(kind, penalty):
    best = table_values(Shelf().as_table(100), 0.95)
    agent = kind(discount=0.95).fit(env := Shelf().as_table(penalty))
    assert agent.value(np.arange(13)) == pytest.approx(best, abs=1e-4)
    assert falp.bound(agent, env).value == pytest.approx(best[0], abs=1e-4)


@pytest.mark.quality
@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP])
def test_a_huge_penalty_does_not_ruin_an_approximate_fit(kind):
    def step(self, states, actions, noise):
        following, rewards, ended = Regulator.step(self, states, actions, noise)
        return following, rewards - 1e12 * (actions[:, 0] > 2.5), ended

    def allowed(self, states, actions):
        return actions[:, 0] <= 2.5

    penalised, forbidden = (
        falp.evaluate(kind(**SMALL, iterations=2).fit(model), model, 200).mean
        for model in (changed(Regulator(), step=step), changed(Regulator(), allowed=allowed))
    )
    assert penalised == pytest.approx(forbidden, rel=0.05)


def test_a_subclass_that_starts_elsewhere_is_followed_or_refused():
    class NearGoal(FrozenLakeEnv):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.s = 14
            return 14, {}

    class Empty(falp.ModelEnv):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=seed, options={"state": [0, 0, 0]})

    class Counting(falp.ModelEnv):
        def reset(self, **arguments):
            self.resets = getattr(self, "resets", 0) + 1
            return super().reset(**arguments)

    limit = falp.bound(falp.solve_exact(NearGoal(), 0.9), NearGoal())
    assert limit.value == pytest.approx(table_values(NearGoal(), 0.9)[14])
    with pytest.raises(ValueError, match="overrides reset"):
        falp.BaseStock().fit(Empty(inventory().unwrapped.model))
    falp.BaseStock(16).fit(counting := Counting(inventory().unwrapped.model))
    assert not hasattr(counting, "resets")


def test_a_start_too_rare_to_be_sampled_is_allowed_for():
    table = {0: {0: [(1.0, 0, 1.0, True)]}, 1: {0: [(1.0, 1, 1e6, True)]}}
    env = table_env(table, start=[1 - 1e-5, 1e-5])
    limit = falp.bound(falp.solve_exact(env, 0.9), env)
    assert limit.guaranteed and limit.value >= 11


class Corridor(gym.Env):
    """Only the last of many places has a lottery."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, length):
        self.observation_space = gym.spaces.Discrete(length)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return 0, {}

    def step(self, action):
        if self.place == self.observation_space.n - 1:
            return self.place, 100.0 * (self.np_random.random() < 0.5), True, False, {}
        self.place = (self.place + 1) * int(action)
        return self.place, 0.0, False, False, {}


def test_a_simulators_distant_lottery_is_noticed():
    def simulator(**arguments):
        return falp.SimulatorModel(
            Corridor(30), lambda env, obs: setattr(env, "place", int(obs)), 0.9, **arguments
        )

    assert simulator().noise_dim == 1
    with pytest.raises(ValueError, match="random=True"):
        falp.solve_exact(simulator(random=False))


@pytest.mark.slow
def test_an_estimate_allows_for_a_gain_that_the_quadrature_misses():
    def step(self, states, actions, noise):
        following, rewards, ended = Regulator.step(self, states, actions, noise)
        return following, rewards + 100 * (noise[:, 0] > 0.49 * 0.3 * np.sqrt(12)), ended

    model = changed(Regulator(), step=step)
    limit = falp.bound(falp.FALP(**SMALL).fit(model), model)
    assert not limit.guaranteed
    assert model.optimum() + 10 <= limit.value < model.optimum() + 13


def test_the_lookahead_uses_the_exact_mean_reward():
    def step(self, states, actions, noise):
        following, rewards, ended = Regulator.step(self, states, actions, noise)
        rare = noise[:, 0] > 0.49 * 0.3 * np.sqrt(12)
        return following, rewards + 500 * rare * actions[:, 0], ended

    def expected_rewards(self, states, actions):
        return 5 * actions[:, 0] - states[:, 0] ** 2 - actions[:, 0] ** 2

    model = changed(Regulator(), step=step, expected_rewards=expected_rewards, discount=0.01)
    assert falp.FALP(**SMALL).fit(model).act([0.0]) == pytest.approx(2.5, abs=0.1)


def test_an_agents_own_discount_changes_no_reward_and_carries_to_its_bound():
    env = inventory(demand=[5])
    each_period = 0.95**2 * 20 * 5 + 2 * 5
    rule = falp.BaseStock(20).fit(env)
    assert falp.evaluate(rule, env, 2, discount=0.5).mean == pytest.approx(-2 * each_period)
    assert falp.evaluate(rule, env, 2, average=True).mean == pytest.approx(-each_period)
    agent = falp.FALP(**SMALL, discount=0.5).fit(env)
    assert falp.evaluate(agent, env, 2, discount=0.5).mean <= falp.bound(agent, env).value < 0
