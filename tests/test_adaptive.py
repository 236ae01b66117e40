from dataclasses import replace

import numpy as np
import pytest
from problems import SMALL_ADAPTIVE, Regulator, changed, inventory, observations, shortfall, start
from scipy import stats

import falp
from falp.agents.adaptive.policy_gradient import PolicyGradient
from falp.agents.adaptive.smoothed_lp import SmoothedLP
from falp.agents.adaptive.stage import Proposal
from falp.agents.adaptive.twin_paths import paired_gains

QUICK = {"rollout_steps": 3_000_000}


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"lifetime": 3, "max_backlog": 0, "demand": stats.poisson(4), "integer_orders": True},
        {"lifetime": 1, "lead_time": 3, "max_order": 12, "demand": [0] * 7 + [3, 8, 12]},
    ],
)
def test_it_is_near_optimal_and_beats_base_stock(arguments):
    env = inventory(**arguments)
    agent, exact = falp.AdaptiveFALP(**QUICK).fit(env), falp.solve_exact(env)
    assert shortfall(agent, exact, env) < 0.003
    assert shortfall(agent, falp.BaseStock().fit(env), env) < 0
    assert agent.value(start(env)) == pytest.approx(exact.value(start(env)), rel=0.02)


def test_action_values_give_the_true_loss_from_a_wrong_order():
    env, state = inventory(integer_orders=True), [2, 4, 4]
    ours, true = (
        agent.action_values(state)
        for agent in (falp.AdaptiveFALP(**QUICK).fit(env), falp.solve_exact(env))
    )
    best, wrong = true.argmax(), true.argmax() + np.array([-3, 3])
    assert ours.max() == pytest.approx(true.max(), rel=0.02)
    assert ours[best] - ours[wrong] == pytest.approx(true[best] - true[wrong], rel=0.5)


def test_the_stages_are_named_and_the_plan_shows_the_defaults():
    agent = falp.AdaptiveFALP(rollout_steps=1_000_000).fit(inventory())
    stages = [record.stage for record in agent.history]
    assert stages == ["smoothed LP"] * 3 + ["policy gradient"] * 7
    assert (agent.plan.n_features, agent.plan.n_constraints) == (100, 4000)


def test_units_do_not_matter():
    def cost(units, money):
        env = inventory(
            demand=np.array([1, 4, 5, 9]) * units,
            **{"max_order": 10 * units, "max_backlog": 10 * units},
            **{f"{kind}_cost": rate * money for kind, rate in rates.items()},
        )
        agent = falp.AdaptiveFALP(rollout_steps=1_000_000).fit(env)
        return falp.evaluate(agent, env).mean / (units * money)

    rates = {"order": 20, "holding": 2, "disposal": 5, "backlog": 10, "lost_sale": 100}
    assert [cost(100, 1), cost(1, 100)] == pytest.approx([cost(1, 1)] * 2, rel=1e-3)


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_users_model_reaches_its_riccati_value(horizon):
    model = Regulator(horizon)
    score = falp.evaluate(falp.AdaptiveFALP(n_features=40, **QUICK).fit(model), model, 4000)
    # With a horizon, actions come from a grid of 11.
    assert score.mean == pytest.approx(model.optimum(), rel=0.03 if horizon else 0.01)


def test_paired_gains_are_unbiased():
    model, count = Regulator(), 40_000
    states, rng = np.full((count, 1), 2.0), np.random.default_rng(0)
    gains, _ = paired_gains(model, lambda s: 0 * s, states, 0 * states - 1, 0 * states, rng)
    # With no control the value is -s^2 / (1 - 0.9 * 0.8^2), less a constant.
    assert gains.mean() == pytest.approx(-1 + 0.9 * (1.6**2 - 0.6**2) / (1 - 0.576), rel=0.01)


def test_paired_gains_are_unbiased_when_the_twins_never_meet():
    def step(self, states, actions, noise):
        return states + actions, states[:, 0].copy(), np.zeros(len(states), dtype=bool)

    model, zeros = changed(Regulator(), step=step, discount=0.95), np.zeros((200_000, 1))
    gains, _ = paired_gains(model, np.zeros_like, zeros, zeros + 1, zeros, np.random.default_rng(0))
    assert gains.mean() == pytest.approx(19, abs=0.1)


def test_min_improvement_waits_for_every_kind_of_stage():
    agent = falp.AdaptiveFALP(**QUICK, min_improvement=0.02).fit(inventory())
    assert agent.stop_reason == "min_improvement"
    assert [record.stage for record in agent.history][-2:] == ["policy gradient"] * 2


def test_a_worse_iterate_is_not_adopted(monkeypatch):
    env = inventory()
    agent = falp.AdaptiveFALP(**SMALL_ADAPTIVE).fit(env)
    before = agent.predict(observations(env))[0]

    def spoiled(stage, now):
        return Proposal(replace(now.best, peak=replace(now.best.peak, weights=weights)), {})

    weights = agent.fitted.policy.peak.weights.copy()
    weights[0] += 5
    for stage in (PolicyGradient, SmoothedLP):
        monkeypatch.setattr(stage, "propose", spoiled)
    assert agent.partial_fit(env).history[-1].validation < 1.05 * agent.history[-2].validation
    assert np.array_equal(agent.predict(observations(env))[0], before)


@pytest.mark.parametrize("history", [[0, 0], [7], [3, 4, 5] * 100 + [500]])
def test_awkward_histories_work(history):
    env = inventory(demand=history)
    agent = falp.AdaptiveFALP(rollout_steps=1_000_000).fit(env)
    ours, rule = (falp.evaluate(each, env).mean for each in (agent, falp.BaseStock().fit(env)))
    assert ours >= 1.02 * rule - 1
