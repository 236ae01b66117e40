import itertools

import numpy as np
import pytest
from problems import SMALL, Constant, Regulator, inventory, start
from test_inventory_env import paper_step

import falp
from falp.agents.bounds.violation import climb, markov_chains, promising, violations_at, worst
from falp.benchmarks.problems import reference


@pytest.mark.parametrize("name", ["3d-1", "3d-2", "3d-5", "3d-10", "3d-11"])
def test_solve_exact_and_base_stock_reproduce_the_reference(name):
    env, figures = inventory(instance=name), reference(name)
    assert -falp.solve_exact(env).value(start(env)) == pytest.approx(figures["optimal_cost"], 5e-4)
    assert falp.BaseStock().fit(env).best_level == pytest.approx(
        figures["base_stock_level"], abs=0.7
    )


@pytest.mark.parametrize(("lifetime", "lead_time"), [(1, 1), (1, 2), (2, 1), (3, 2), (4, 1)])
def test_solve_exact_satisfies_the_papers_bellman_equation(lifetime, lead_time):
    history = [0, 1, 1, 3]
    env = inventory(
        lifetime=lifetime, lead_time=lead_time, max_order=2, max_backlog=1, demand=history
    )
    agent, parameters = falp.solve_exact(env), vars(env.unwrapped.model)
    for state in itertools.product(range(-1, 3), *[range(3)] * (lifetime + lead_time - 2)):
        steps = [[paper_step(state, order, d, parameters) for d in history] for order in range(3)]
        scores = [np.mean([0.95 * agent.value(s) - cost for s, cost in each]) for each in steps]
        assert agent.value(state) == pytest.approx(max(scores), rel=1e-5)
        assert scores[int(agent.act(state)[0])] == pytest.approx(max(scores), rel=1e-5)


@pytest.mark.parametrize("arguments", [{"instance": "10d-1"}, {"max_order": 5000}])
def test_solve_exact_refuses_with_the_size(arguments):
    with pytest.raises(ValueError, match=r"too large.* [\d,]{12,} states"):
        falp.solve_exact(inventory(**arguments))


@pytest.mark.parametrize(("name", "width"), [("3d-1", 0.01), ("3d-8", 0.03), ("5d-2", 0.08)])
def test_the_papers_estimate_holds_and_is_tight_even_for_a_rough_agent(name, width):
    env, optimum = inventory(instance=name), reference(name)["optimal_cost"]
    limit = falp.bound(falp.FALP(**SMALL).fit(env), env, 1, method="constraint-violation search")
    assert (1 - width) * optimum < -limit.value < optimum
    assert not limit.guaranteed


def test_both_searches_find_at_least_what_a_dense_grid_finds():
    policy, rng = (
        falp.FALP(**SMALL).fit(inventory()).fitted.policy.bellman,
        np.random.default_rng(0),
    )
    grid = np.array(list(itertools.product(np.linspace(0, 1, 41), repeat=3)))
    largest = violations_at(policy, grid).max()
    starts = promising(policy, grid[:0], 2000, 100, rng)
    assert largest > 0
    assert climb(policy, starts, 15, rng).violations.max() >= 0.999 * largest
    climbed = climb(policy, starts, 15, rng)
    estimate, _ = markov_chains(policy, worst(climbed, 10), 300, 0.01 * largest, rng)
    assert largest <= estimate <= 1.05 * climbed.violations.max()


def test_a_users_model_is_bounded_near_its_riccati_value():
    model = Regulator()
    limit = falp.bound(falp.FALP(**SMALL).fit(model), model)
    assert model.optimum() <= limit.value < 0.8 * model.optimum()


def test_a_bound_for_another_problem_is_refused():
    with pytest.raises(ValueError, match="env does not match"):
        falp.bound(falp.FALP(**SMALL).fit(inventory()), inventory(instance="3d-5"))


def test_with_a_horizon_a_bound_is_worth_having_or_said_to_be_missing():
    model = Regulator(horizon=4)
    limit = falp.bound(falp.AdaptiveFALP().fit(model), model)
    assert model.optimum() <= limit.value < 0.9 * model.optimum()
    with pytest.warns(UserWarning, match="no useful bound"):
        assert falp.bound(Constant(3.0), model).value == np.inf


def test_inventory_with_whole_orders_and_demands_is_solved_and_proved():
    env = inventory(demand=[0, 3, 3, 7], integer_orders=True)
    agent, table = falp.AdaptiveFALP().fit(env), falp.solve_exact(env)
    limit = falp.bound(agent, env)
    assert agent.history[0].stage == "exact" and limit.guaranteed
    assert agent.value([-7, 0, 10]) == pytest.approx(table.value([-7, 0, 10]), rel=1e-5)
    assert limit.value == pytest.approx(table.value(start(env)), rel=1e-3)
