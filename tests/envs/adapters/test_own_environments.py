import gymnasium as gym
import numpy as np
import pytest
from problems import SMALL, Constant, Regulator, inventory, table_values

import falp

CLIFF = next(name for name in gym.registry if name.startswith("CliffWalking-"))
TAXI = next(name for name in gym.registry if name.startswith("Taxi-"))


class NoisyPoint(gym.Env):
    """`Regulator`, as someone would write it with no model in mind."""

    observation_space, action_space = Regulator.observation_space, Regulator.action_space

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 2.0
        return np.float32([self.x]), {}

    def step(self, action):
        reward = -(self.x**2 + float(action[0]) ** 2)
        noise = 0.3 * 12**0.5 * (self.np_random.random() - 0.5)
        self.x = min(max(0.8 * self.x + float(action[0]) + noise, -6), 6)
        return np.float32([self.x]), reward, False, False, {}


def set_point(env, obs):
    env.x = float(obs[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FrozenLake8x8-v1", TAXI, CLIFF])
def test_tables_give_optimal_policies_and_proved_bounds(name):
    env = gym.make(name)
    best, states = table_values(env, 0.97), np.arange(env.observation_space.n)
    for agent in (falp.FALP(discount=0.97).fit(env), falp.solve_exact(env, discount=0.97)):
        assert agent.value(states) == pytest.approx(best, abs=1e-5)
        assert table_values(env, 0.97, agent.predict(states)[0]) == pytest.approx(best, abs=1e-6)
        limit = falp.bound(agent, env)
        assert limit.guaranteed
        assert limit.value == pytest.approx(best @ env.unwrapped.initial_state_distrib, abs=1e-4)
    score = falp.evaluate(agent, env, 2000)
    assert score.mean == pytest.approx(limit.value, abs=4 * score.stderr + 1e-6)


@pytest.mark.parametrize("kind", [falp.SelfGuidedFALP, falp.PolicyGuidedFALP, falp.AdaptiveFALP])
def test_every_agent_takes_a_table(kind):
    env = gym.make("FrozenLake-v1")
    assert kind(discount=0.9).fit(env).value(0) == pytest.approx(
        table_values(env, 0.9)[0], abs=1e-4
    )


def test_a_crude_fit_of_a_table_still_gives_a_true_bound():
    env = gym.make("FrozenLake8x8-v1")
    agent = falp.FALP(discount=0.9, features="fourier", n_features=3, n_constraints=100).fit(env)
    assert falp.bound(agent, env).value > table_values(env, 0.9)[0]


@pytest.mark.slow
def test_a_stochastic_simulator_is_fitted_and_left_untouched():
    env, twin = NoisyPoint(), NoisyPoint()
    env.reset(seed=3), twin.reset(seed=3)
    model = falp.SimulatorModel(env, set_point, discount=0.9)
    agent = falp.FALP(n_features=10, n_constraints=1500).fit(model)
    assert agent.value([2.0]) == pytest.approx(Regulator().optimum(), rel=0.1)
    assert agent.act([2.0]) == pytest.approx(-0.9, abs=0.35)
    assert env.step([0.0])[0] == twin.step([0.0])[0]


def test_a_set_state_that_misses_state_is_refused():
    with pytest.raises(ValueError, match="set_state does not reproduce"):
        falp.SimulatorModel(NoisyPoint(), lambda env, obs: None, discount=0.9)


@pytest.mark.quality
@pytest.mark.parametrize(("name", "least"), [("Pendulum-v1", -250), ("MountainCar-v0", -170)])
def test_classic_control_is_solved_in_the_real_environment(name, least):
    env = gym.make(name)
    agent, total = falp.AdaptiveFALP(discount=0.99, iterations=2).fit(env), 0.0
    for seed in range(10):
        (obs, _), done = env.reset(seed=seed), False
        while not done:
            obs, reward, terminated, truncated, _ = env.step(agent.act(obs))
            total, done = total + reward, terminated or truncated
    assert total / 10 > least


def test_pendulum_keeps_the_users_gravity():
    env = gym.make("Pendulum-v1", g=3.0)
    sample = falp.sample_transitions(env, 5, discount=0.9)
    env.reset(seed=0)
    cosine, sine, speed = sample.states[0]
    env.unwrapped.state = np.array([np.arctan2(sine, cosine), speed])
    assert env.step(np.float32(sample.actions[0]))[0] == pytest.approx(
        sample.successors[0], abs=1e-5
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gym.make("CartPole-v1"), "SimulatorModel"),
        pytest.param(
            lambda: gym.make(TAXI, fickle_passenger=True),
            "fickle",
            marks=pytest.mark.skipif(gym.__version__.startswith("1.1."), reason="new in 1.2"),
        ),
        (lambda: gym.wrappers.TransformReward(inventory(), abs), "TransformReward"),
        (lambda: gym.wrappers.NormalizeObservation(inventory()), "NormalizeObservation"),
        (lambda: gym.wrappers.ClipAction(inventory()), "ClipAction"),
        (lambda: "PerishableInventory-v0", "gym.make"),
    ],
)
def test_what_cannot_be_modelled_is_refused_with_a_remedy(make, message):
    with pytest.raises(ValueError, match=message):
        falp.FALP(**SMALL, discount=0.9).fit(make())


def test_a_wrapper_that_changes_rewards_is_followed_by_stepping():
    doubled = gym.wrappers.TransformReward(inventory(demand=[5]), lambda reward: 2 * reward)
    plain = falp.evaluate(Constant(5), inventory(demand=[5]), 1).mean
    assert falp.evaluate(Constant(5), doubled, 1).mean == pytest.approx(2 * plain, rel=1e-3)


def test_a_missing_discount_is_asked_for():
    with pytest.raises(ValueError, match="pass discount"):
        falp.FALP().fit(gym.make("FrozenLake-v1"))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda s, a, n: (s, a, s[:, 0] > 9), "rewards must be an array of shape"),
        (lambda s, a, n: (s + 99, a[:, 0], s[:, 0] > 9), "next state entry 0"),
        (lambda s, a, n: (s.__iadd__(1), a[:, 0], s[:, 0] > 9), "changed its states"),
    ],
)
def test_mistakes_in_a_model_are_named(step, message):
    model = Regulator()
    model.step = step
    with pytest.raises(ValueError, match=message):
        falp.ModelEnv(model)
