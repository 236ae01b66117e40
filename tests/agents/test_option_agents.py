import gymnasium as gym
import numpy as np
import pytest
from problems import (
    binomial_bermudan_put,
    black_scholes_call,
    option,
    short_option,
    shortfall,
    start,
)

import falp
from falp.benchmarks.problems import make_env, reference

QUICK = {"n_features": 40, "n_constraints": 5000}


def assert_interval_covers(agent, env, price, width):
    low, high = falp.evaluate(agent, env, 200_000), falp.bound(agent, env, episodes=400, inner=256)
    assert high.guaranteed
    assert low.mean - 3 * low.stderr <= price <= high.value + 3 * high.stderr + 1e-3 * price
    assert high.value - low.mean < width * price + 3 * np.hypot(low.stderr, high.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "width"),
    [
        (falp.FALP(**QUICK), 0.03),
        (falp.SelfGuidedFALP(**QUICK), 0.03),
        (falp.AdaptiveFALP(**QUICK), 0.005),
    ],
)
def test_a_put_agrees_with_a_binomial_tree(agent, width):
    env = option(n_assets=1, payoff="min-put", barrier=None, exercise_dates=5, maturity=2)
    assert_interval_covers(
        agent.fit(env), env, binomial_bermudan_put(100, 100, 0.05, 0.2, 2, 5), width
    )


def test_one_date_agrees_with_black_scholes():
    env = option(n_assets=1, barrier=None, exercise_dates=1)
    price = black_scholes_call(100, 100, 0.05, 0, 0.2, 3)
    assert_interval_covers(falp.AdaptiveFALP().fit(env), env, price, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["max-call-2-90", "max-call-5-110"])
def test_the_interval_covers_published_max_call_values(name):
    env = make_env(name, {})
    agent = falp.AdaptiveFALP(n_constraints=60_000).fit(env)
    assert_interval_covers(agent, env, reference(name)["value"], 0.005)


@pytest.mark.quality
def test_lsm_reproduces_its_published_value_and_our_agents_beat_it():
    env = make_env("j4-90-53", {})
    agents = (
        falp.LSM(),
        falp.AdaptiveFALP(n_constraints=100_000),
        falp.SelfGuidedFALP(n_features=100, batch_size=50, n_constraints=54_000),
    )
    lsm, adaptive, guided = (falp.evaluate(a.fit(env), env, 50_000).mean for a in agents)
    assert lsm == pytest.approx(32.73, rel=0.01)
    assert adaptive == pytest.approx(34.30, rel=0.008)
    assert guided > 1.035 * lsm


def test_a_poor_value_function_still_gives_a_true_bound():
    env = make_env("max-call-2-100", {})
    poor = falp.FALP(features=falp.lsm_features(env), n_constraints=2000).fit(env)
    limit = falp.bound(poor, env, inner=4)
    assert limit.value - 2 * limit.stderr > 13.899


def test_the_joint_lp_is_a_little_lower_than_the_date_by_date_one():
    env = short_option(n_assets=1, payoff="min-put", barrier=None, exercise_dates=3)
    sample = falp.sample_transitions(env, 12_000)
    objectives, prices = [], []
    for seed in range(5):  # the joint LP overfits on some draws of the features
        settings = {"n_features": 8, "bandwidth": 3, "seed": seed}
        agents = [falp.FALP(**settings, joint=joint).fit(sample) for joint in (True, False)]
        objectives.append(np.divide(*(agent.history[0].objective for agent in agents)))
        prices.append(np.divide(*(falp.evaluate(agent, env, 20_000).mean for agent in agents)))
    assert 0.9 < np.median(objectives) <= 1.001
    assert np.median(prices) == pytest.approx(1, rel=0.02)
    with pytest.raises(ValueError, match="joint"):
        falp.FALP(n_features=500, joint=True).fit(option())


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent", [falp.SelfGuidedFALP(**QUICK), falp.AdaptiveFALP(**QUICK), falp.LSM(5000)]
)
def test_decisions_and_edge_contracts(agent):
    agent.fit(short_option())
    assert [agent.act([60, 50, 0, date]) for date in range(4)] == [0] * 4
    assert agent.act([168, 100, 0, 1]) == agent.act([101, 50, 0, 4]) == 1
    assert agent.act([168, 100, 0, 0]) == 0
    assert np.ptp(agent.action_values([168, 100, 0, 0])) == pytest.approx(0, abs=1e-4)
    assert agent.action_values([150, 100, 0, 2])[1] == pytest.approx(50)
    assert agent.value([175, 100, 1, 2]) == 0
    for edge in ({"spot": 200}, {"spot": 5}, {"spot": 169.9, "n_assets": 30}):
        env = short_option(**edge)
        assert falp.evaluate(agent.fit(env), env, 500).mean == pytest.approx(0, abs=1e-6)
        assert agent.act(start(env)) == 0
    env = short_option(spot=200)
    assert falp.bound(agent.fit(env), env).value == 0
    env = short_option(volatility=0, rate=0, spot=120)
    assert falp.evaluate(agent.fit(env), env, 5).mean == pytest.approx(20)


def test_a_relevance_policy_decides_which_paths_are_followed():
    class Hasty:
        def predict(self, obs):
            return (obs[:, :2].max(axis=1) > 100).astype(int), None

    def late_price(distribution):
        states = falp.sample_transitions(short_option(), 5000, distribution=distribution).states
        return states[states[:, -1] == 4, :2].max(axis=1).mean()

    assert late_price(Hasty()) < late_price(None) - 10


class Swing(falp.Model):
    """Three rights to a wandering price, at most one on each of 12 dates."""

    observation_space = gym.spaces.MultiDiscrete([81, 4, 12], start=[-40, 0, 0])
    action_space, discount, horizon = gym.spaces.Discrete(2), 1.0, 12

    def initial_states(self, count, rng):
        return np.tile([0.0, 3, 0], (count, 1))

    def noise_cases(self):
        return [-2, 0, 2], [0.3, 0.4, 0.3]

    def step(self, states, actions, noise):
        price, rights, date = states.T
        used = (actions[:, 0] == 1) & (rights > 0)
        following = np.clip(price + noise[:, 0], -40, 40), rights - used, np.minimum(date + 1, 11)
        return np.column_stack(following), used * np.expm1(0.1 * price), date == 11


def test_self_guidance_with_a_horizon_is_tight_and_saves_rights_for_late_dates():
    agent = falp.SelfGuidedFALP(n_features=60, n_constraints=6000).fit(Swing())
    assert shortfall(agent, falp.solve_exact(Swing()), Swing(), 5000) < 0.02
    assert agent.history[-1].guiding_slack < 0.02 * agent.history[-1].objective


@pytest.mark.slow
def test_a_small_sample_is_shared_between_the_dates():
    env = option()
    agent = falp.FALP(n_features=50, n_constraints=1000).fit(env)
    assert falp.evaluate(agent, env, 4000).mean > 0.93 * 43.08


@pytest.mark.parametrize("kind", [falp.FALP, falp.SelfGuidedFALP])
def test_the_screen_saves_most_lookaheads_and_rarely_changes_a_decision(kind):
    env = short_option()
    agent, states = kind(**QUICK).fit(env), falp.sample_transitions(env, 2000, seed=5).states
    assert (agent.predict(states)[0] == agent.action_values(states).argmax(axis=1)).mean() > 0.995
    problem, screen = agent.fitted.policy.problem, agent.fitted.policy.screen
    leads = np.abs(problem.stopping.payoffs(states) - screen.continuation(states))
    assert (leads < screen.margins[problem.dates_of(states)]).mean() < 0.5


@pytest.mark.parametrize(("volatility", "symmetric"), [(0.2, True), ([0.1, 0.4], False)])
def test_values_are_symmetric_only_for_identical_assets(volatility, symmetric):
    agent = falp.FALP(**QUICK).fit(short_option(volatility=volatility))
    assert (agent.value([130, 90, 0, 2]) == agent.value([90, 130, 0, 2])) == symmetric


def test_the_papers_method_keeps_its_hard_rows():
    env = short_option()
    default = falp.SelfGuidedFALP(**QUICK).fit(env).history[-1]
    papers = falp.SelfGuidedFALP(paper=True, **QUICK).fit(env).history[-1]
    assert papers.violation < 1e-3
    assert default.violation > 0.1
    assert default.objective < papers.objective
