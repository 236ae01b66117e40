import gymnasium as gym
import numpy as np
import pytest
from problems import SMALL_ADAPTIVE, Regulator, inventory, observations, shortfall, start
from scipy import stats
from threadpoolctl import threadpool_limits

import falp
from falp.agents.adaptive.actor_critic import ActorCritic
from falp.agents.adaptive.lp import GuidedLP
from falp.agents.adaptive.path_gradient import PathGradient
from falp.agents.adaptive.policy_iteration import PolicyIteration
from falp.agents.core.fit import Candidate
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import ZeroValue

QUICK = {"rollout_steps": 100_000}


@pytest.mark.quality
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
    agent, exact = falp.AdaptiveFALP(exact=False).fit(env), falp.solve_exact(env)
    assert shortfall(agent, exact, env) < 0.003
    assert shortfall(agent, falp.BaseStock().fit(env), env) < 0
    assert agent.value(start(env)) == pytest.approx(exact.value(start(env)), rel=0.02)


@pytest.mark.quality
@pytest.mark.parametrize(("top", "seed"), [(50, 0), (50, 1), (200, 2), (200, 3)])
def test_limits_far_above_the_demand_do_no_harm(top, seed):
    env = inventory(max_order=top, max_backlog=top)
    assert shortfall(falp.AdaptiveFALP(seed=seed).fit(env), falp.BaseStock().fit(env), env) < 0


@pytest.mark.quality
def test_a_demand_of_all_or_nothing_is_planned_for():
    costs = {"order": 0, "holding": 1, "disposal": 1, "backlog": 2, "lost_sale": 2}
    terms = {f"{name}_cost": cost for name, cost in costs.items()}
    terms |= {"lifetime": 2, "lead_time": 1, "initial_state": [0, 0]}
    env = inventory(demand=[0, 10_000], max_order=20_000, max_backlog=20_000, **terms)
    in_lots = inventory(demand=[0, 1], max_order=2, max_backlog=2, **terms)
    score = falp.evaluate(falp.AdaptiveFALP().fit(env), env, 20_000)
    assert score.mean > 1.005e4 * falp.solve_exact(in_lots).value([0, 0]) - 3 * score.stderr


@pytest.mark.quality
def test_action_values_give_the_true_loss_from_a_wrong_order():
    env, state = inventory(integer_orders=True), [2, 4, 4]
    ours, true = (
        agent.action_values(state)
        for agent in (falp.AdaptiveFALP(**QUICK).fit(env), falp.solve_exact(env))
    )
    best, wrong = true.argmax(), true.argmax() + np.array([-3, 3])
    assert ours.max() == pytest.approx(true.max(), rel=0.02)
    assert ours[best] - ours[wrong] == pytest.approx(true[best] - true[wrong], rel=0.5)


@pytest.mark.slow
def test_the_stages_are_named_and_end_when_more_cannot_pay():
    agent = falp.AdaptiveFALP().fit(inventory())
    stages = [record.stage for record in agent.history]
    assert list(dict.fromkeys(stages)) == [
        "constant",
        "path gradient",
        "actor-critic",
        "policy iteration",
    ]
    assert agent.plan.stages == tuple(dict.fromkeys(stages))
    assert len(stages) < 8 < agent.plan.iterations
    assert (agent.plan.n_features, agent.plan.n_constraints) == (100, 8000)


class Reorder(falp.Model):
    """A fixed charge makes the best order jump, and demand follows a cycle of three days."""

    observation_space = gym.spaces.MultiDiscrete([41, 3], start=[-10, 0])
    action_space, discount = gym.spaces.Discrete(21), 0.99

    def initial_states(self, count, rng):
        return np.zeros((count, 2))

    def noise_cases(self):
        return [0, 1, 2, 3], [0.2, 0.4, 0.3, 0.1]

    def step(self, states, actions, noise):
        left = states[:, 0] + actions[:, 0] - noise[:, 0] * (1 + 2 * (states[:, 1] == 1))
        cost = 25 * (actions[:, 0] > 0) + 0.5 * np.maximum(left, 0) + 6 * np.maximum(-left, 0)
        following = np.column_stack([np.clip(left, -10, 30), (states[:, 1] + 1) % 3])
        return following, -cost, np.zeros(len(states), dtype=bool)


@pytest.mark.quality
def test_a_policy_with_jumps_and_a_cycle_is_found_by_a_real_lookahead():
    model, state = Reorder(), [2, 1]
    agent, exact = falp.AdaptiveFALP(exact=False, **QUICK).fit(model), falp.solve_exact(model)
    assert "exact" not in [record.stage for record in agent.history]
    assert shortfall(agent, exact, model, 300) < 0.005
    ours, true = agent.action_values(state), exact.action_values(state)
    assert ours - ours.max() == pytest.approx(true - true.max(), abs=3)


@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_threads():
    def values(threads):
        with threadpool_limits(threads):
            return falp.AdaptiveFALP(iterations=2).fit(inventory()).value(observations(inventory()))

    assert np.array_equal(values(1), values(2))


@pytest.mark.quality
def test_units_do_not_matter():
    def cost(units, money):
        env = inventory(
            demand=np.array([1, 4, 5, 9]) * units,
            **{"max_order": 10 * units, "max_backlog": 10 * units},
            **{f"{kind}_cost": rate * money for kind, rate in rates.items()},
        )
        agent = falp.AdaptiveFALP().fit(env)
        return falp.evaluate(agent, env).mean / (units * money)

    rates = {"order": 20, "holding": 2, "disposal": 5, "backlog": 10, "lost_sale": 100}
    assert [cost(100, 1), cost(1, 100)] == pytest.approx([cost(1, 1)] * 2, rel=1e-3)


@pytest.mark.quality
@pytest.mark.parametrize("horizon", [None, 4])
def test_a_users_model_reaches_its_riccati_value(horizon):
    model = Regulator(horizon)
    score = falp.evaluate(falp.AdaptiveFALP(n_features=40, **QUICK).fit(model), model, 4000)
    assert score.mean == pytest.approx(model.optimum(), rel=0.01)


@pytest.mark.slow
@pytest.mark.same_seeds  # the optimal policy was scored on these very paths
def test_min_improvement_waits_for_every_kind_of_stage():
    env = inventory(instance="5d-1")
    agent = falp.AdaptiveFALP(min_improvement=0.02).fit(env)
    assert agent.history[-1].stage == "actor-critic"
    assert -falp.evaluate(agent, env, 2000, seed=2021).mean < 1.002 * 1284.79  # the optimum's


@pytest.mark.slow
def test_a_worse_iterate_is_not_adopted(monkeypatch):
    env = inventory()
    agent = falp.AdaptiveFALP(**SMALL_ADAPTIVE).fit(env)
    before = agent.predict(observations(env))[0]
    myopic = Greedy(agent.fitted.policy.problem, ZeroValue(), agent.actions.astype(float))
    for stage in (ActorCritic, PolicyIteration, PathGradient, GuidedLP):
        monkeypatch.setattr(stage, "propose", lambda stage, turn: Candidate(myopic, None, {}))
    assert agent.partial_fit(env).history[-1].validation < 2 * agent.history[0].validation
    assert np.array_equal(agent.predict(observations(env))[0], before)


@pytest.mark.quality
@pytest.mark.parametrize("history", [[0, 0], [7], [3, 4, 5] * 100 + [500]])
def test_awkward_histories_work(history):
    env = inventory(demand=history)
    agent = falp.AdaptiveFALP().fit(env)
    ours, rule = (falp.evaluate(each, env).mean for each in (agent, falp.BaseStock().fit(env)))
    assert ours >= 1.02 * rule - 1


@pytest.mark.quality
@pytest.mark.parametrize("state", [[-10, 0, 0, 0, 0], [10, 10, 10, 10, 10]])
def test_the_value_far_from_the_policys_paths_is_what_it_earns_from_there(state):
    agent = falp.AdaptiveFALP(**SMALL_ADAPTIVE).fit(inventory(instance="5d-1"))
    earned = falp.evaluate(agent, inventory(instance="5d-1", initial_state=state), 1000).mean
    assert agent.value(state) == pytest.approx(earned, rel=0.05)
    assert agent.action_values(state).max() == pytest.approx(earned, rel=0.25)
