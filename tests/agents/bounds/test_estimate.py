import itertools

import numpy as np
import pytest
from problems import SMALL, Constant, Regulator, inventory

import falp
from falp.agents.bounds.violation import climb, markov_chains, promising, violations_at, worst
from falp.benchmarks.problems import reference


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_users_model_is_bounded_near_its_riccati_value():
    model = Regulator()
    limit = falp.bound(falp.FALP(**SMALL).fit(model), model)
    assert model.optimum() <= limit.value < 0.8 * model.optimum()


def test_a_bound_for_another_problem_is_refused():
    with pytest.raises(ValueError, match="env does not match"):
        falp.bound(falp.FALP(**SMALL).fit(inventory()), inventory(instance="3d-5"))


@pytest.mark.slow
def test_with_a_horizon_a_bound_is_worth_having_or_said_to_be_missing():
    model = Regulator(horizon=4)
    limit = falp.bound(falp.AdaptiveFALP().fit(model), model)
    assert model.optimum() <= limit.value < 0.9 * model.optimum()
    with pytest.warns(UserWarning, match="no useful bound"):
        assert falp.bound(Constant(3.0), model).value == np.inf
