import itertools

import numpy as np
import pytest
from problems import inventory, paper_step, start

import falp
from falp.benchmarks.problems import reference


@pytest.mark.quality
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


def test_inventory_with_whole_orders_and_demands_is_solved_and_proved():
    env = inventory(demand=[0, 3, 3, 7], integer_orders=True)
    agent, table = falp.AdaptiveFALP().fit(env), falp.solve_exact(env)
    limit = falp.bound(agent, env)
    assert agent.history[0].stage == "exact" and limit.guaranteed
    assert agent.value([-7, 0, 10]) == pytest.approx(table.value([-7, 0, 10]), rel=1e-5)
    assert limit.value == pytest.approx(table.value(start(env)), rel=1e-3)
