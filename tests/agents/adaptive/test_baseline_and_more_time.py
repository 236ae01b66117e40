"""AdaptiveFALP is never worse than the user's rule, and uses more time or says that it cannot."""

import gymnasium as gym
import numpy as np
import pytest
from problems import LinearSystem, Shelf, changed, short_option, shortfall

import falp
from falp.benchmarks.coupled import outreach

pytestmark = pytest.mark.slow


def optimal_rule(model):
    return lambda obs: model.predict(obs)[0]


def test_a_rule_that_nothing_beats_is_kept_and_load_asks_for_it(tmp_path):
    model, path = LinearSystem(7, 2), tmp_path / "agent.npz"
    rule, states = optimal_rule(model), np.eye(7)
    agent = falp.AdaptiveFALP(iterations=3).fit(model, baseline=rule)
    assert agent.plan.stages[0] == "baseline" and agent.history[-1].best_iteration == 1
    assert agent.value(np.ones(7)) == pytest.approx(falp.evaluate(model, model).mean, rel=0.05)
    with pytest.warns(UserWarning, match="baseline=rule"):
        agent.save(path)
    with pytest.raises(ValueError, match="baseline="):
        falp.load(path, env=model)
    with pytest.raises(ValueError, match="does not act as"):
        falp.load(path, env=model, baseline=lambda obs: 0 * rule(obs))
    loaded = falp.load(path, env=model, baseline=rule).partial_fit(model)
    assert loaded.predict(states)[0] == pytest.approx(rule(states), abs=1e-5)


@pytest.mark.quality
def test_a_poor_rule_is_replaced_and_the_file_needs_none(tmp_path):
    model = LinearSystem(7, 2)
    agent = falp.AdaptiveFALP(iterations=4).fit(
        model, baseline=lambda obs: 0.3 * model.predict(obs)[0]
    )
    agent.save(tmp_path / "agent.npz")
    assert shortfall(falp.load(tmp_path / "agent.npz", env=model), model, model, 200) < 0.01


@pytest.mark.filterwarnings("ignore:The log")
@pytest.mark.parametrize("seed", range(3))
def test_from_few_steps_it_keeps_up_with_the_optimal_rule(seed):
    env = gym.make("FrozenLake-v1")
    best = falp.solve_exact(env, discount=0.99)
    agent = falp.AdaptiveFALP(discount=0.99, seed=seed).fit(env, steps=2000, baseline=best)
    assert agent.history[-1].steps == 2000 and shortfall(agent, best, env) < 0.15


def test_from_steps_a_poor_rule_is_replaced():
    env = gym.wrappers.TimeLimit(falp.ModelEnv(Shelf()), 30)
    agent = falp.AdaptiveFALP().fit(env, steps=10_000, baseline=lambda obs: 0 * obs)
    assert shortfall(agent, falp.solve_exact(Shelf()), Shelf()) < 0.15


def test_a_fitted_agent_shortens_the_fit_of_a_model_with_tighter_limits():
    model = changed(LinearSystem(7, 2), action_space=gym.spaces.Box(-2, 2, (2,)))
    earlier = falp.AdaptiveFALP(iterations=3).fit(LinearSystem(7, 2))
    warm = falp.AdaptiveFALP(iterations=1).fit(model, baseline=earlier)
    assert warm.predict(np.full(7, 9.0))[0] in model.action_space
    assert shortfall(warm, lambda obs: model.predict(obs)[0].clip(-2, 2), model, 200) < 0.01


@pytest.mark.quality
def test_partial_fit_goes_on_with_more_effort_until_it_says_that_it_has_converged():
    model = LinearSystem(2, 1)
    agent = falp.AdaptiveFALP().fit(model)
    nodes, rounds = agent.history[-1].n_features, len(agent.history)
    record = agent.partial_fit(model).history[-1]
    assert (record.iteration, record.stage) == (rounds + 1, "grid") and record.n_features > nodes
    with pytest.warns(UserWarning, match="converged"):
        while agent.stop_reason != "converged":
            rounds = len(agent.history)
            agent.partial_fit(model)
    assert len(agent.history) == rounds < 20


def test_an_exact_solution_has_converged():
    agent = falp.AdaptiveFALP().fit(Shelf())
    with pytest.warns(UserWarning, match="converged"):
        assert agent.partial_fit(Shelf()).stop_reason == "converged"


@pytest.mark.quality
def test_a_poor_rule_is_replaced_on_coupled_parts_and_on_an_option():
    fleet, option = outreach(100, 10), short_option()
    for env, idle in ((fleet, np.zeros(100, int)), (option, 0)):
        agent = falp.AdaptiveFALP().fit(env, baseline=lambda obs, idle=idle: [idle] * len(obs))
        assert agent.history[0].stage == "baseline" and agent.history[-1].best_iteration == 2
        assert falp.evaluate(agent, env, 500).mean > 0.9 * falp.bound(agent, env).value
