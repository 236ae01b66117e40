"""Prices for many dates against SciPy's LP and closed forms, and indices against Gittins's."""

import numpy as np
import pytest
from coupled_parts import menu, order, pump, sharing
from problems import Shelf, changed
from scipy import optimize, sparse

import falp
from falp.envs.core.noise import even_points

pytestmark = pytest.mark.filterwarnings("error::falp.PolicyWarning")


def relaxed_pumps(failures, discount, dates, crews):
    """The LP on each pump's visits to each date, state and action."""
    flows = []
    for failure in failures:
        arrivals = np.array([[1 - failure, 1, 0, 1], [failure, 0, 1, 0]])
        leaving = sparse.kron(sparse.eye(2 * dates), np.ones((1, 2)))
        flows.append(leaving - sparse.kron(sparse.eye(dates, k=-1), arrivals))
    used = sparse.hstack([sparse.kron(sparse.eye(dates), [[0, 1, 0, 1]])] * len(failures))
    costs = np.tile(np.kron(discount ** np.arange(dates), [0, 2, 6, 2]), len(failures))
    starts = np.tile(np.eye(1, 2 * dates)[0], len(failures))
    return -optimize.linprog(costs, used, [crews] * dates, sparse.block_diag(flows), starts).fun


@pytest.mark.parametrize(("discount", "dates"), [(1, 50), (0.9, 90), (0.4, 30), (1.02, 25)])
def test_dated_prices_reach_the_optimum_of_the_relaxation(discount, dates):
    failures = np.linspace(0.1, 0.5, 12)
    model = sharing([pump(failure, discount, dates) for failure in failures], 2)
    assert falp.bound(model).value == pytest.approx(
        relaxed_pumps(failures, discount, dates, 2), rel=1e-6
    )


@pytest.mark.parametrize(("discount", "dates"), [(0.85, 200), (0.05, 9), (0.01, 180)])
def test_late_dates_have_their_values_however_small_their_discount(discount, dates):
    """Most pumps are always down, so the last two dates have closed forms."""
    agent = falp.FALP().fit(sharing([pump(0.3, discount, dates, start=1)] * 20, 2))
    last, before = -(2 * 2 + 18 * 6), -(2 * 2 + 16 * 6)
    assert agent.value([1] * 20 + [dates - 1]) == pytest.approx(last, rel=1e-3)
    assert agent.value([1] * 20 + [dates - 2]) == pytest.approx(last + discount * before, rel=1e-3)
    assert agent.act([0] * 18 + [1, 1, dates - 1]).tolist() == [0] * 18 + [1, 1]


def test_prices_are_found_where_the_parts_come_to_earn_nothing():
    slow = changed(Shelf(2), noise_cases=lambda self: (np.arange(2), [0.6, 0.4]))
    model = falp.Coupled([Shelf(2)] * 3 + [slow] * 2, [range(3)] * 4 + [[0, 2, 4]], 4)
    limit = falp.bound(model, method="Lagrangian relaxation").value
    assert (best := falp.bound(model).value) <= limit < 1.1 * best


@pytest.mark.parametrize("seed", range(6))
def test_orders_that_share_a_machine_are_done_in_gittins_order(seed):
    rng, discount = np.random.default_rng(seed), [0.85, 0.95, 0.98][seed % 3]
    stages, fees = rng.integers(1, 9, 12), rng.uniform(2, 30, 12)
    model = sharing([order(*each, discount) for each in zip(stages, fees, strict=True)], 1)
    ranked = np.argsort(fees / (1 - discount ** -stages.astype(float)))
    best = fees[ranked] @ discount ** (stages[ranked].cumsum() - 1)
    agent = falp.AdaptiveFALP(exact=False).fit(model)
    assert falp.evaluate(agent, model, 2).mean == pytest.approx(best, rel=3e-3)
    assert agent.value([0] * 12) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_orders_of_random_length_come_near_the_exact_optimum(seed):
    rng = np.random.default_rng(seed)
    terms = zip(rng.integers(1, 4, 5), rng.uniform(2, 20, 5), rng.uniform(0.3, 1, 5), strict=True)
    model = sharing([order(stages, fee, 0.9, pace) for stages, fee, pace in terms], 1)
    exact = falp.solve_exact(model).fitted.policy
    states, problem = exact.states, exact.problem
    outcomes = problem.finite.expectation.outcomes(
        states, falp.FALP().fit(model).predict(states)[0]
    )
    following = (outcomes.states[:, :, None] == states).all(axis=3)
    moves = np.einsum("sc,sct->st", outcomes.weights, following)
    earned = np.linalg.solve(np.eye(len(states)) - 0.9 * moves, outcomes.mean_rewards)
    assert earned[0] == pytest.approx(exact.values[0], rel=5e-3)


def test_early_periods_get_prices_of_their_own_as_in_a_long_horizon():
    """New pumps need no crew at first, which one price for all time cannot show.

    Ten periods get prices, and the later ones hold 3% of the discounted weight.
    """
    failures = np.linspace(0.1, 0.5, 14)
    model = sharing([pump(failure, 0.7) for failure in failures], 3)
    steady = falp.FALP().fit(model).history[-1].objective
    best = relaxed_pumps(failures, 0.7, 60, 3)
    assert best <= falp.bound(model).value < best + 0.04 * (steady - best)


@pytest.mark.parametrize("size", [0.34, 0.51, 0.6])
def test_a_loose_relaxation_misleads_neither_the_value_nor_the_warnings(size):
    agent = falp.FALP().fit(falp.Coupled([menu([[0, 3]])] * 4, [[0, size]] * 4, 1))
    assert agent.value([0] * 4) == pytest.approx(2 * 3 * (1 // size))
    assert agent.action_values([0] * 4).max() == pytest.approx(agent.value([0] * 4))


def test_points_are_stratified_in_more_entries_than_sobol_has():
    points = even_points(8, 21_210)
    assert ((np.arange(8) + 0.5) / 8 == np.sort(points, axis=0).T).all()
    assert np.unique(points[:, -9:], axis=1).shape == (8, 9)
