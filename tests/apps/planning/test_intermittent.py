"""Forecasts and orders for slow sellers and erratic days, against the true demand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import falp
from falp.agents.storage.migrations import migrated
from falp.apps.planning.ordering import solved_on_grid
from falp.apps.planning.terms import Terms

DAILY = {"lifetime": 1, "lead_time": 0, "disposal_cost": 1, "lost_sale_cost": 19}


def dated(units):
    return pd.Series(units, pd.date_range("2025-01-06", periods=len(units)))


@pytest.mark.parametrize("bulk", [False, True])
@pytest.mark.parametrize("rate", [1 / 30, 0.15, 0.6, 3])
def test_the_mean_and_the_order_are_right_from_a_sale_a_month_to_several_a_day(rate, bulk):
    rng, means, costs = np.random.default_rng(0), [], []

    def draw(days):
        buyers = rng.poisson(rate, days)
        return (buyers > 0) * rng.integers(20, 31, days) if bulk else buyers

    future = draw(50_000)
    for _ in range(16):
        planner = falp.Planner(**DAILY).fit(sales := dated(draw(600)))
        means.append(planner.forecast(sales, 7).mean())
        orders = np.array([[planner.order([0], sales)], [np.quantile(future, 0.95)]])
        costs.append(np.maximum(orders - future, 19 * (future - orders)).mean(axis=1))
    assert np.mean(means) == pytest.approx(future.mean(), rel=0.3)
    assert np.divide(*np.mean(costs, axis=0)) < 1.15


def test_an_erratic_weekday_gets_a_wide_margin_and_the_others_keep_a_narrow_one():
    rng, saturdays = np.random.default_rng(0), np.arange(7 * 60 + 5) % 7 == 5
    erratic, steady = rng.integers(10, 191, len(saturdays)), rng.poisson(100, len(saturdays))
    planner = falp.Planner(**DAILY).fit(sales := dated(np.where(saturdays, erratic, steady)))
    assert planner.order([0], sales) == pytest.approx(181, rel=0.15)
    assert planner.order([0], sales[:-2]) == pytest.approx(stats.poisson.ppf(0.95, 100), rel=0.08)


@pytest.mark.parametrize(
    "terms",
    [
        {"lifetime": 3, "lead_time": 1, "fixed_order_cost": 2, "order_cost": 1, "pack_size": 2},
        {"lifetime": 2, "lead_time": 2, "max_backlog": 2, "backlog_cost": 1},
        {"lifetime": 1, "lead_time": 3, "max_backlog": 1, "backlog_cost": 1},
        {"lifetime": 3, "lead_time": 1, "lifo_share": 0.5},
    ],
)
def test_the_grids_values_are_those_of_the_general_solver(terms):
    days = [stats.binom(4, chance) for chance in (0.2, 0.5, 0.8)]
    model = Terms(disposal_cost=3, lost_sale_cost=7, holding_cost=0.1, **terms).model(
        demand_cycle=days, max_order=4, integer_orders=True
    )
    policy, exact = solved_on_grid(model), falp.solve_exact(model)
    states = policy.states[::7]
    assert policy.value(states) == pytest.approx([exact.value(s) for s in states], rel=1e-6)


def test_a_dict_of_expected_demand_is_checked_and_saved(tmp_path):
    sales = dated(np.full(28, 8))
    planner = falp.Planner(**DAILY, expected={pd.Timestamp("2025-02-03"): np.int64(30)})
    planner.fit(sales).save(tmp_path / "p.npz")
    assert falp.load(tmp_path / "p.npz").order([0], sales) == 30
    assert planner.order([0], sales, expected={"2025-02-03": 12}) == 12
    for wrong in {"2025-02-03": -5}, {"3/2/2025": 5}, {"2025-02-03": "many"}:
        with pytest.raises(ValueError, match="expected"):
            replace(planner, expected=wrong)


def test_a_negative_expected_demand_in_an_older_file_opens_as_zero():
    expected = {"dict": {"2025-02-03": -5, "2025-02-04": 7}}
    planner = {"class": "planner", "fields": {"dict": {"expected": expected}}}
    fields = migrated({"format_version": 3, "agent": planner})["agent"]["fields"]["dict"]
    assert fields["expected"]["dict"] == {"2025-02-03": 0, "2025-02-04": 7}


@pytest.mark.parametrize("weeks", [8, 30])
@pytest.mark.parametrize("shape", [25, 1e6])
def test_a_quiet_weekday_and_a_busy_one_each_get_a_margin_of_their_own_size(weeks, shape):
    days = stats.nbinom(shape, shape / (shape + np.array([700, 650, 4, 700, 800, 750, 700])))
    orders = []
    for seed in range(5):
        sales = dated(days.rvs((weeks, 7), random_state=seed).ravel())
        planner = falp.Planner(**DAILY).fit(sales)
        orders.append([planner.order([0], sales[:-5]), planner.order([0], sales[:-4])])
    quiet, busy = np.mean(orders, axis=0)
    assert quiet == pytest.approx(days.ppf(0.95)[2], abs=1.5)
    assert busy == pytest.approx(days.ppf(0.95)[3], rel=0.08)
