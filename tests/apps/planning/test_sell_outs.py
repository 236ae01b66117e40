"""Shops that note no sell-outs, against the newsvendor's order for their true demand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import falp
from falp.apps.cli.main import main
from falp.apps.planning import sell_outs
from falp.benchmarks.real_sales import excess_cost_of_following

DAYS = pd.date_range("2025-03-03", periods=140)
DAILY = {"lifetime": 1, "lead_time": 0, "disposal_cost": 3, "lost_sale_cost": 7}
FLAGS = "--lifetime 1 --disposal-cost 3 --lost-sale-cost 7 --jobs 1 --out plan".split()  # noqa: SIM905


def demand(mean, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(mean, len(DAYS)), DAYS, dtype=float)


def inferred(sales, **more):
    planner = falp.Planner(**DAILY, **more).fit(sales)
    return sales.index.isin(planner.sold_out_days(sales)), planner


@pytest.mark.quality
@pytest.mark.parametrize(("mean", "service"), [(6, 1 / 3), (13, 0.5), (100, 1 / 3), (40, 0.9)])
def test_following_the_planner_costs_little_more_than_the_best_order(mean, service):
    assert excess_cost_of_following(mean, service, seed=3) < 0.1


@pytest.mark.parametrize("ceiling", [27, 31, 35])
@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_fixed_ceiling_is_found_and_the_demand_behind_it(ceiling, unit):
    wanted = demand(30)
    days, planner = inferred(sales := unit * wanted.clip(upper=ceiling))
    assert (days == (wanted >= ceiling)).mean() > 0.97
    assert planner.forecast(sales).mean() == pytest.approx(30 * unit, rel=0.07)


@pytest.mark.parametrize("seed", range(4))
def test_sales_with_no_ceiling_are_left_as_they_are(seed):
    rng = np.random.default_rng(seed)
    for units in (
        demand(25, seed),
        rng.negative_binomial(3, 0.1, 140),
        rng.normal(200, 7, 140).round(),
    ):
        assert inferred(pd.Series(units, DAYS))[0].mean() < 0.03


@pytest.mark.parametrize("lead_time", [0, 1])
@pytest.mark.parametrize("week", [[12] * 7, [40, 40, 40, 40, 55, 0, 0]])
def test_a_standing_order_stays_as_it_is(week, lead_time):
    sales = pd.Series(week * 20, DAYS)
    planner = falp.Planner(**DAILY | {"lead_time": lead_time}).fit(sales[:28])
    for day in range(28, 84):
        stock = [sales.iloc[day] * lead_time]
        assert planner.order(stock, sales[:day]) == sales.iloc[day + lead_time]
    assert not len(planner.fit(sales[:84]).sold_out_days(sales[:84]))


def test_the_planner_knows_from_its_orders_and_the_stock_what_sold_out(tmp_path):
    """With a life of two days the shelf varies, so the sales alone show no ceiling."""
    wanted, sales, short = demand(9), demand(9), []
    planner = falp.Planner(lifetime=2, disposal_cost=9, holding_cost=2, lost_sale_cost=3)
    planner.fit(sales[:60])
    old, new = 0, 9
    for day in range(60, 100):
        order = planner.order([old, new], sales[:day])
        sales.iloc[day] = sold = min(wanted.iloc[day], old + new)
        short += [DAYS[day]] * int(sold == old + new)
        old, new = new - max(sold - old, 0), order
    planner.save(tmp_path / "planner.npz")
    for each in planner, falp.load(tmp_path / "planner.npz"):
        days = each.sold_out_days(sales[:100])
        assert len(short) > 5 and list(days[days >= DAYS[60]]) == short


def test_orders_that_were_not_followed_are_not_believed():
    sales = demand(9)
    assert not inferred(sales, stocked=pd.Series(9, DAYS))[0].any()
    assert not inferred(demand(0.2), stocked=pd.Series(0, DAYS))[0].any()
    assert not inferred(sales.clip(upper=9), stocked=pd.Series(20, DAYS))[0].any()


def test_the_chances_are_those_of_the_dense_forward_backward_algorithm():
    sales = demand(30).clip(upper=31).to_numpy()[:40]
    errors, unit = (sales - 30) / 5.5, np.full(40, 1 / 5.5)
    given = sales, errors, unit, stats.norm.sf(errors - unit / 2) / stats.norm.pdf(errors)
    fixed = np.array([31.0, 28.0])
    reached, likelihoods = sell_outs._likelihoods(*given, fixed)
    sizes = len(sell_outs._HEIGHTS), 2, len(sell_outs._CALM)
    start = np.repeat(np.divide(sell_outs._PRIOR, sizes), sizes)
    moves = np.zeros((len(start), len(start)))
    for low in range(sizes[0] - 1):
        moves[low, low + 1] = moves[low + 1, low] = sell_outs._DRIFT
    moves += np.diag(1 - moves.sum(axis=1))
    moves = (1 - sell_outs._SWITCH) * moves + sell_outs._SWITCH * start
    forward, backward = [start * likelihoods[0]], [np.ones(len(start))]
    for day in range(1, 40):
        forward.append(forward[-1] @ moves * likelihoods[day])
        backward.insert(0, moves @ (likelihoods[-day] * backward[0]))
    weights = np.multiply(forward, backward)
    expected = (weights * reached / likelihoods).sum(axis=1) / weights.sum(axis=1)
    assert sell_outs._chances(*given, fixed) == pytest.approx(expected)


@pytest.mark.quality
def test_the_command_names_the_days_and_a_file_overrides_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    capped = demand(30).clip(upper=29)[:70]
    pd.DataFrame({"bun": capped, "pie": capped}).to_csv("sales.csv", index_label="date")

    def planned(*more):
        assert main(["plan", "sales.csv", *FLAGS, *more]) == 0
        return pd.read_csv("plan/orders.csv", index_col="product", na_filter=False)

    alone, listed = planned(), pd.read_csv("plan/taken-as-sold-out.csv", parse_dates=["date"])
    assert list(listed["date"][listed["product"] == "bun"]) == list(capped.index[capped == 29])
    assert f"{listed['date'].max():%Y-%m-%d}" in alone["note"]["bun"]
    (tmp_path / "out.csv").write_text("date,product\n2025-03-04,bun\n")
    told = planned("--sold-out", "out.csv")
    assert told["order"]["bun"] < alone["order"]["bun"] == told["order"]["pie"]
    assert "sold out" not in told["note"]["bun"]
    (tmp_path / "out.csv").write_text("date,product\n")
    assert planned("--sold-out", "out.csv")["order"]["pie"] < alone["order"]["pie"]


@pytest.mark.quality
def test_the_command_remembers_its_orders_from_one_morning_to_the_next(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sales = pd.DataFrame({"+plus": demand(30), "007": demand(30, seed=1)})

    def planned(days, *more):
        sales[:days].to_csv("sales.csv", index_label="date")
        assert main(["plan", "sales.csv", *FLAGS, *more]) == 0
        return pd.read_csv("plan/orders.csv")["order"].to_numpy()

    sales.iloc[41] = planned(40) - [0, 1]  # tomorrow's delivery sells out, and nearly does
    planned(41, "--only", "007", "--stock", f"007={sales['007'].iloc[41]}")  # fewer came
    planned(42)
    listed = pd.read_csv("plan/taken-as-sold-out.csv", dtype=str).to_numpy().tolist()
    assert listed == [[f"{DAYS[41]:%F}", "'+plus"], [f"{DAYS[41]:%F}", "007"]]
