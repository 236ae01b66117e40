import numpy as np
import pytest
from problems import SMALL, Bumps, Regulator, inventory, observations, shortfall, start

import falp
from falp.agents.lp.algorithm import CANDIDATES


@pytest.fixture(scope="module")
def env():
    return inventory()


@pytest.fixture(scope="module")
def exact(env):
    return falp.solve_exact(env)


@pytest.mark.slow
def test_default_falp_is_near_optimal(env, exact):
    agent = falp.FALP().fit(env)
    assert shortfall(agent, exact, env) < 0.005
    assert agent.value(start(env)) == pytest.approx(-2050.6, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "allowed"),
    [
        (lambda env: falp.SelfGuidedFALP(n_features=60), 0.005),
        (lambda env: falp.FALP(features="relu", n_features=80), 0.03),
        (lambda env: falp.FALP(features=Bumps(), n_features=30), 0.03),
        (lambda env: falp.FALP(features=falp.lns_features(env)), 0.05),
        (lambda env: falp.FALP(n_features=60, relevance="initial"), 0.02),
        (lambda env: falp.FALP(n_features=60, relevance=falp.BaseStock(16).fit(env)), 0.01),
    ],
)
def test_each_method_learns(make, allowed):
    env = inventory(integer_orders=True)
    agent = make(env).fit(falp.sample_transitions(env, 8000))
    assert shortfall(agent, falp.solve_exact(env), env, episodes=40) < allowed


def test_policy_guidance_lowers_the_values_where_the_policy_goes():
    env = inventory(instance="5d-1")
    sample = falp.sample_transitions(env, 10_000)
    settings = {"n_features": 60, "features": "fourier"}
    plain = falp.FALP(**settings).fit(sample)
    guided = falp.PolicyGuidedFALP(**settings, iterations=2).fit(sample)
    by_hand = falp.FALP(**settings, relevance=plain).fit(sample)
    visits = falp.sample_transitions(env, 5000, seed=1, distribution=plain).states
    first, second, expected = (agent.value(visits).mean() for agent in (plain, guided, by_hand))
    assert second == pytest.approx(expected, abs=0.1 * (first - expected)) and second < first


@pytest.mark.parametrize("seed", range(3))
def test_policy_guidance_acts_by_its_best_iterate_unless_it_follows_the_paper(env, seed):
    def costs(**settings):
        found, sizes = [], {"n_features": 30, "n_constraints": 500, "seed": seed}
        agent = falp.PolicyGuidedFALP(**sizes, **settings)
        agent.fit(env, callback=lambda agent: found.append(-falp.evaluate(agent, env, 100).mean))
        return found

    iterates, kept = costs(paper=True), costs(features="fourier")
    assert set(kept) <= set(iterates)
    assert kept[-1] < 1.005 * min(iterates)


@pytest.mark.slow
def test_the_default_features_come_near_base_stock_in_ten_dimensions():
    env = inventory(instance="10d-4")
    agent = falp.SelfGuidedFALP(n_features=150, batch_size=75, n_constraints=40_000).fit(env)
    assert shortfall(agent, falp.BaseStock().fit(env), env, 300) < 0.04


def test_stumps_fit_a_value_of_one_entry():
    agent = falp.FALP(features="stump", n_features=150, n_constraints=20_000).fit(Regulator())
    assert falp.evaluate(agent, Regulator(), 50).mean > 1.25 * Regulator().optimum()


def test_lns_has_nineteen_features_with_the_constant(env):
    assert falp.lns_features(env)(observations(env)).shape[1] + 1 == 19


def test_self_guided_starts_as_falp_and_never_gets_worse(env):
    sample, values = falp.sample_transitions(env, 5000), []
    agent = falp.SelfGuidedFALP(n_features=40, batch_size=10)
    agent.fit(sample, callback=lambda agent: values.append(agent.value(sample.states)))
    assert [record.n_features for record in agent.history] == [10, 20, 30, 40]
    assert np.array_equal(values[0], falp.FALP(n_features=10).fit(sample).value(sample.states))
    for before, after, record in zip(values, values[1:], agent.history[1:], strict=False):
        assert record.guiding_slack < 0.0011 * np.abs(before).max()
        assert (after <= before + record.guiding_slack + 1e-3).all()
        assert after.mean() < before.mean()


def test_implied_relevance_turns_the_guided_lp_into_a_plain_one():
    from scipy.optimize import linprog

    sample = falp.sample_transitions(inventory(instance="5d-1"), 2000)
    agent = falp.SelfGuidedFALP(n_features=32, batch_size=2, bandwidth=0.5).fit(sample)
    states, weights = agent.implied_relevance(sample)
    assert len(states) > len(sample) and weights.sum() == pytest.approx(1)
    basis = agent.fitted.policy.value.basis
    rows = basis.bellman_rows(sample.states, sample.actions)
    plain = linprog(weights @ basis.matrix(states), -rows, -sample.rewards, bounds=(None, None))
    assert weights @ agent.value(states) == pytest.approx(plain.fun, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [falp.FALP, falp.SelfGuidedFALP, falp.PolicyGuidedFALP])
def test_seeds_decide_the_fit(env, kind):
    def values(seed, source=env):
        agent = kind(**SMALL, iterations=2, seed=seed, paper=True)
        return agent.fit(source).value(observations(env))

    assert np.array_equal(values(1), values(1))
    assert np.array_equal(values(1), values(1, falp.sample_transitions(env, 3000, seed=1)))
    assert not np.array_equal(values(1), values(2))


def test_action_values_are_the_lookahead():
    env = inventory(demand=[1, 4, 9], integer_orders=True)
    agent, state, scores = falp.FALP(**SMALL).fit(env), [2.5, 3, 7], np.zeros(11)
    for demand in (1, 4, 9):
        certain = inventory(demand=[demand])
        for order in range(11):
            certain.reset(options={"state": state})
            following, reward, *_ = certain.step(order)
            scores[order] += (reward + 0.95 * agent.value(following)) / 3
    assert agent.action_values(state) == pytest.approx(scores)
    assert agent.act(state) == scores.argmax()


def test_cross_validation_avoids_a_bandwidth_that_fails(env, exact):
    agent = falp.FALP(n_features=50, n_constraints=10_000, bandwidth="cv").fit(env)
    widest = falp.FALP(n_features=50, n_constraints=10_000, bandwidth=CANDIDATES[-1]).fit(env)
    assert shortfall(agent, exact, env, 200) < 0.01 < shortfall(widest, exact, env, 200)


def test_constraint_distributions(env):
    def states(distribution):
        return falp.sample_transitions(env, 2000, distribution=distribution).states

    assert states("initial") == pytest.approx(np.full((2000, 3), 5))
    assert (states(lambda count, rng: np.ones((count, 3))) == 1).all()
    assert (
        states(falp.BaseStock(16).fit(env)).sum(axis=1).max()
        <= 16.001
        < states("uniform").sum(1).max()
    )
    with pytest.raises(ValueError, match="constraints's sample"):
        falp.FALP(constraints=lambda count, rng: np.ones((count, 2))).fit(env)
