"""What a shop meets when it follows the planner every day."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import falp
from falp.apps.cli.main import main

COSTS = {"disposal_cost": 3, "lost_sale_cost": 7}
DAYS = pd.date_range("2025-01-06", periods=210)
TOMORROW = DAYS[-1] + pd.Timedelta(days=2)  # the day for which the next order is delivered


def steady(level, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(level, len(DAYS)), DAYS, dtype=float)


@pytest.mark.quality
@pytest.mark.parametrize(
    ("level", "terms"),
    [
        (6, {"lifetime": 2}),
        (30, {"lifetime": 1, "lead_time": 0, "pack_size": 4}),
        (30, {"lifetime": 2, "lifo_share": 1, "fixed_order_cost": 40}),
        (3, {"holding_cost": 0.1, "max_backlog": 5, "backlog_cost": 1, "pack_size": 6}),
        pytest.param(30, {"lifetime": 5, "lead_time": 2}, marks=pytest.mark.slow),
        pytest.param(30, {"lifetime": 3, "lifo_share": 0.4}, marks=pytest.mark.slow),
    ],
)
def test_more_stock_never_brings_a_larger_order(level, terms):
    series, rng = steady(level), np.random.default_rng(1)
    planner = falp.Planner(**COSTS, **terms).fit(series)
    size = planner.stock_entries
    for scale in np.repeat([0.5, 2, 50], 25) * level:
        stock, more = scale * rng.random((2, size)) * (rng.random((2, size)) < 0.6)
        assert planner.order(stock + more, series) <= planner.order(stock, series)
    assert planner.order(np.zeros(size), series) > 0
    assert planner.order(np.full(size, 50 * level), series) == 0


def test_sold_out_days_restore_the_demand():
    demand = steady(30)
    sales, planner = demand.clip(upper=28), falp.Planner(lifetime=1, **COSTS)
    assert planner.fit(sales, []).forecast(sales, sold_out=[]).mean() < 27.5
    for marks in (demand >= 28, DAYS[demand >= 28]):
        forecast = planner.fit(sales, marks).forecast(sales, sold_out=marks)
        assert forecast.mean() == pytest.approx(30, abs=2)


def test_a_promotion_gets_its_newsvendors_order_and_teaches_nothing():
    series = steady(20)
    planner = falp.Planner(lifetime=1, **COSTS).fit(series)
    order = planner.order([0], series, expected=pd.Series({TOMORROW: 100.0}))
    assert order == pytest.approx(stats.poisson(100).ppf(0.7), rel=0.12)
    series.iloc[-3:] = 100
    told = falp.Planner(lifetime=1, **COSTS, expected=series[-3:]).fit(series)
    assert told.forecast(series).mean() == pytest.approx(20, abs=3)


def test_stock_is_built_up_for_a_day_that_one_order_cannot_cover():
    series = steady(10)
    planner = falp.Planner(lifetime=2, max_order=25, **COSTS).fit(series)
    later = pd.Series({TOMORROW + pd.Timedelta(days=1): 45.0})
    assert planner.order([0, 10], series, expected=later) > planner.order([0, 10], series) + 6


def test_a_weekday_that_closes_or_opens_after_the_fit_is_followed():
    series, weekday = steady(20), DAYS.day_of_week == TOMORROW.day_of_week
    closing = series.mask(weekday & (DAYS[-29] < DAYS), 0)
    assert falp.Planner(lifetime=1, **COSTS).fit(series[:150]).order([0], closing) == 0
    opening = series.mask(weekday & (DAYS[-29] >= DAYS), 0)
    assert falp.Planner(lifetime=1, **COSTS).fit(opening[:150]).order([0], opening) > 12


def test_a_product_that_stopped_selling_is_dropped_aloud():
    series = steady(20)
    planner = falp.Planner(lifetime=1, **COSTS).fit(series)
    series.iloc[-20:] = 0
    with pytest.warns(UserWarning, match="discontinued"):
        assert planner.order([0], series) == 0
    assert planner.order([0], series, sold_out=DAYS[-20:]) > 15


def test_expected_days_are_saved(tmp_path):
    series, expected = steady(20), pd.Series({TOMORROW: 70.0})
    falp.Planner(lifetime=1, **COSTS, expected=expected).fit(series).save(tmp_path / "p.npz")
    assert falp.load(tmp_path / "p.npz").forecast(series, 2)[1] == 70


def test_the_command_takes_marks_and_says_what_it_assumed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gap = steady(20).mask(DAYS[-6] < DAYS, 0)
    names = {"rye": gap, "oat": gap, "bun": steady(20), "pie": steady(1), "other": steady(5)}
    pd.DataFrame(names).to_csv("sales.csv", index_label="date")
    marks = "".join(f"{day:%Y-%m-%d},oat\n" for day in DAYS[-5:])
    (tmp_path / "out.csv").write_text(f"date,product\n{marks}2025-02-03,new\n")
    (tmp_path / "more.csv").write_text(f"date,product,units\n{TOMORROW:%Y-%m-%d},Bun,80\n")
    (tmp_path / "terms.csv").write_text("product,pack_size,lost_sale_cost\npie,24,900\n")
    flags = "--lifetime 1 --disposal-cost 3 --lost-sale-cost 7 --only rye,oat,bun,pie --jobs 1"
    files = "--sold-out out.csv --expect more.csv --products terms.csv --out plan"
    assert main(["plan", "sales.csv", *flags.split(), *files.split()]) == 0
    rows = pd.read_csv("plan/orders.csv", index_col="product").fillna("")
    assert list(rows.index) == ["rye", "oat", "bun", "pie"]
    assert "no sales for 5 days" in rows["note"]["rye"] and "no sales" not in rows["note"]["oat"]
    assert rows["order"]["rye"] > 15 and rows["order"]["bun"] > 75
    assert rows["order"]["pie"] == 24 and "far above" in rows["note"]["pie"]
    assert "not in the sales, so not planned: new" in capsys.readouterr().out
