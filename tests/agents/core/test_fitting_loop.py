import sys

import numpy as np
import pytest
from problems import (
    SMALL,
    SMALL_ADAPTIVE,
    inventory,
    observations,
    random_parameters,
    short_option,
    start,
)

import falp
from falp.agents.lp import program


@pytest.fixture(scope="module")
def env():
    return inventory()


@pytest.fixture(scope="module")
def agent(env):
    return falp.FALP(**SMALL).fit(env)


@pytest.mark.parametrize(("rule", "count"), [({"iterations": 2}, 2), ({"time_limit": 0}, 1)])
def test_stopping_by_count_or_time(env, rule, count):
    agent = falp.SelfGuidedFALP(**SMALL, **rule).fit(env)
    assert (len(agent.history), agent.stop_reason) == (count, *rule)


@pytest.mark.quality
def test_min_improvement_stops_at_the_first_small_gain(env):
    agent = falp.SelfGuidedFALP(
        **SMALL, batch_size=3, min_improvement=0.01, constraints="uniform"
    ).fit(env)
    costs = -np.array([record.validation for record in agent.history])
    gains = 1 - costs[1:] / np.minimum.accumulate(costs)[:-1]
    assert agent.stop_reason == "min_improvement"
    assert (gains[:-1] >= 0.01).all() and gains[-1] < 0.01
    assert costs[-1] == pytest.approx(-falp.evaluate(agent, env).mean, rel=0.01)


@pytest.mark.quality
def test_target_gap_stops_at_the_first_policy_that_is_near_enough(env):
    costs = []
    agent = falp.SelfGuidedFALP(**SMALL, batch_size=4, target_gap=0.03)
    agent.fit(env, callback=lambda agent: costs.append(-falp.evaluate(agent, env).mean))
    assert agent.stop_reason == "target_gap"
    assert costs[-1] < 1.03 * 2050.6 and min(costs[:-1]) > 1.015 * 2050.6


@pytest.mark.slow
def test_the_plan_shows_what_the_defaults_came_to(env):
    plan = falp.SelfGuidedFALP(n_constraints=3600, seed=None).fit(env).plan
    assert (plan.n_features, plan.discount) == (60, 0.95)
    assert plan.iterations - plan.spare_iterations == 6
    assert plan.head_start + 6 * plan.batch_size == 60
    again = falp.SelfGuidedFALP(n_constraints=3600, seed=plan.seed).fit(env)
    assert again.plan.features.bandwidths == plan.features.bandwidths


def test_a_fitted_policys_weights_cannot_change(agent):
    with pytest.raises(ValueError, match="read-only"):
        agent.fitted.policy.value.weights[0, 0] = 0


@pytest.mark.slow
def test_a_callback_can_stop_and_partial_fit_resumes_exactly(env):
    agent = falp.SelfGuidedFALP(**SMALL).fit(env, callback=lambda agent: len(agent.history) < 4)
    assert agent.stop_reason == "callback"
    agent.partial_fit(env).partial_fit(env)
    at_once = falp.SelfGuidedFALP(**SMALL).fit(env)
    assert np.array_equal(agent.value(observations(env)), at_once.value(observations(env)))
    with pytest.raises(ValueError, match="differs in its rewards"):
        agent.partial_fit(inventory(holding_cost=3))


@pytest.mark.parametrize("error", [KeyboardInterrupt(), falp.SolverError("no luck")])
def test_a_late_failure_keeps_the_last_iterate(env, monkeypatch, error):
    expected = falp.SelfGuidedFALP(**SMALL, iterations=2).fit(env).value(start(env))

    def failing(*problem, **options):
        raise error

    def break_the_solvers(agent):
        if len(agent.history) == 2:
            monkeypatch.setattr(program, "solve_smoothed", failing)
            monkeypatch.setattr(program, "solve_tall", failing)

    with pytest.warns(RuntimeWarning, match="keeps its last complete iterate, number 2"):
        agent = falp.SelfGuidedFALP(**SMALL).fit(env, break_the_solvers)
    assert agent.value(start(env)) == expected
    with pytest.raises(type(error)):
        agent.fit(env)
    assert agent.value(start(env)) == expected


def test_progress_shows_only_on_a_terminal(env, capsys, monkeypatch):
    falp.FALP(**SMALL).fit(env)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    falp.FALP(**SMALL).fit(env)
    assert "FALP" in capsys.readouterr().err


@pytest.mark.slow
def test_sb3_can_evaluate_our_agents(env, agent):
    from stable_baselines3.common.evaluation import evaluate_policy

    cost = -evaluate_policy(agent, env, n_eval_episodes=2, warn=False)[0] / 200
    assert 95 < cost < 130
    contract = short_option()
    assert evaluate_policy(falp.LSM(2000).fit(contract), contract, 50, warn=False)[0] > 5


@pytest.mark.quality
@pytest.mark.parametrize("seed", range(6))
def test_actions_are_valid_and_the_same_alone_or_in_a_batch(seed):
    parameters = random_parameters(seed) | (
        {"max_order": 9, "integer_orders": True} if seed % 2 else {}
    )
    env = inventory(**parameters)
    for agent in (falp.FALP(**SMALL), falp.AdaptiveFALP(**SMALL_ADAPTIVE), falp.BaseStock()):
        batch = observations(env)
        actions, state = agent.fit(env).predict(batch)
        assert state is None
        for obs, action in zip(batch, actions, strict=True):
            assert action in env.action_space
            assert agent.act(obs) == agent.act(obs.tolist()) == agent.predict(obs)[0] == action


@pytest.mark.parametrize("obs", [[1, 2], [1, np.nan, 3], [1, 2, np.inf], [1, 2, 99], "abc", None])
def test_bad_observations_are_named(agent, obs):
    for method in (agent.act, agent.predict, agent.value, agent.action_values):
        with pytest.raises(ValueError, match="obs"):
            method(obs)


@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP, falp.BaseStock, falp.LSM])
def test_act_before_fit_says_so(kind):
    with pytest.raises(RuntimeError, match=r"call fit\(env\) first"):
        kind().act([5, 5, 5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_features": 0}, "n_features"),
        ({"n_features": 10**6}, "n_features.*5,000"),
        ({"n_constraints": 10**12}, "n_constraints"),
        ({"features": "fourrier"}, "Did you mean 'fourier'"),
        ({"features": lambda states: states[0]}, "features must return"),
        ({"solver": "clarabell"}, "Did you mean 'CLARABEL'"),
        ({"discount": 1}, "discount"),
        ({"seed": -1}, "seed"),
        ({"bandwidth": np.nan}, "bandwidth"),
        ({"relevance": 3}, "relevance"),
    ],
)
def test_bad_settings_are_named(env, arguments, message):
    with pytest.raises(ValueError, match=message):
        falp.FALP(**arguments).fit(env)


def test_a_fit_that_cannot_fit_in_memory_is_refused_with_the_estimate():
    with pytest.raises(ValueError, match=r"n_constraints=50,000,000 would need about [\d,.]+ GB"):
        falp.FALP(n_constraints=5e7).fit(inventory(lifetime=100, lead_time=100))


@pytest.mark.slow
def test_evaluation_has_common_noise_and_an_honest_error(env, agent):
    scores = [falp.evaluate(agent, env, 30, seed) for seed in range(20)]
    assert np.std([s.mean for s in scores]) == pytest.approx(scores[0].stderr, rel=0.5)
    rival = falp.evaluate(falp.BaseStock(16).fit(env), env, 30, seed=0)
    assert np.corrcoef(rival.returns, scores[0].returns)[0, 1] > 0.9


def test_a_long_fit_off_a_terminal_logs_its_progress(monkeypatch, caplog):
    monkeypatch.setattr("falp.utils.progress._LOG_SECONDS", 0)
    with caplog.at_level("INFO", "falp"):
        falp.FALP(**SMALL).fit(inventory())
    assert caplog.messages[-1].startswith("FALP: 1.0 of at most 1 after")
