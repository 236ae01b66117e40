import numpy as np
import pandas as pd
import pytest
from scipy import stats

import falp
from falp.apps.cli.main import main

TERMS = {"lifetime": 1, "lead_time": 1, "disposal_cost": 3, "lost_sale_cost": 7}
WEEK = np.array([0.7, 0.8, 0.8, 1.0, 1.3, 1.6, 0.8])


def sales(days=210, level=40, drift=0.0, seed=0):
    rng, dates = np.random.default_rng(seed), pd.date_range("2025-01-06", periods=days)
    means = level * WEEK[dates.day_of_week] * np.exp(drift * np.arange(days))
    return pd.Series(rng.poisson(means), dates)


@pytest.fixture(scope="module")
def planner():
    return falp.Planner(**TERMS).fit(sales())


@pytest.mark.parametrize(("days", "level", "slack"), [(700, 40, 2), (28, 40, 7), (700, 1.5, 1)])
def test_a_one_day_product_gets_the_newsvendors_order(days, level, slack):
    series = sales(days, level)
    planner = falp.Planner(**TERMS).fit(series)
    orders = [planner.order([0], series[: days - 7 + today]) for today in range(7)]
    best = stats.poisson(level * np.roll(WEEK, -1)).ppf(0.7)
    assert np.abs(orders - best).mean() <= slack / 1.5 and all(order % 1 == 0 for order in orders)


@pytest.mark.quality
def test_it_follows_the_level_and_beats_the_weekday_rule():
    result = falp.Planner(**TERMS | {"lifetime": 2}).backtest(sales(level=6, drift=0.005))
    assert result.planner.cost < 0.7 * result.weekday_rule.cost and result.rule_name == "forecast"
    assert result.planner.fill_rate > result.weekday_rule.fill_rate


@pytest.mark.quality
def test_a_long_life_is_planned_approximately():
    result = falp.Planner(**TERMS | {"lifetime": 4}, holding_cost=0.2).backtest(sales(1400))
    assert result.planner.cost < 1.05 * result.weekday_rule.cost and result.planner.fill_rate > 0.98


def test_the_backtest_counts_what_happened():
    series = sales()
    result = falp.Planner(**TERMS).backtest(series)
    sold = series.to_numpy()[147:]
    shelf = np.append(series[:147].mean() / 2, result.orders[:-1])
    waste, lost = np.maximum(shelf - sold, 0), np.maximum(sold - shelf, 0)
    expected = (3 * waste + 7 * lost).mean(), waste.mean(), 1 - lost.sum() / sold.sum()
    assert result.planner == pytest.approx(expected)


def test_orders_never_depend_on_later_sales():
    series, changed = sales(), sales()
    changed.iloc[180:] *= 5
    before, after = (falp.Planner(**TERMS).backtest(each).orders for each in (series, changed))
    assert np.array_equal(before[:34], after[:34]) and after[34:].sum() > 2 * before[34:].sum()


def test_closed_days_teach_nothing_and_get_no_delivery(planner):
    series, holiday = sales(), sales()
    holiday.iloc[-12:-2] = 0
    usual = planner.order([0], series)
    for recent in (holiday, holiday.replace(0, np.nan), holiday[holiday > 0]):
        assert planner.order([0], recent) == pytest.approx(usual, abs=3)
    assert planner.order([0], series, closed=[series.index[-1] + pd.Timedelta(days=2)]) == 0
    no_tuesdays = series[series.index.day_of_week != 1]
    assert falp.Planner(**TERMS).fit(no_tuesdays).order([0], no_tuesdays) == 0


@pytest.mark.slow
def test_less_is_ordered_ahead_of_a_closure():
    series = sales(level=8)
    planner = falp.Planner(**TERMS | {"lifetime": 2}).fit(series)
    closure = [series.index[-1] + pd.Timedelta(days=3)]
    assert 0 < planner.order([0, 6], series, closure) < planner.order([0, 6], series) - 1


def test_packs_and_a_product_that_never_sells():
    assert falp.Planner(**TERMS, pack_size=12).fit(sales()).order([0], sales()) in (24, 36)
    with pytest.warns(UserWarning, match="no sales"):
        assert falp.Planner(**TERMS).fit(0 * sales()).order([0], 0 * sales()) == 0


def test_a_saved_planner_gives_the_same_orders(planner, tmp_path):
    planner.save(tmp_path / "planner.npz")
    loaded = falp.load(tmp_path / "planner.npz")
    for recent in (sales(), sales(215)[-3:], 3 * sales()):
        assert loaded.order([5], recent) == planner.order([5], recent)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: falp.Planner(lifetime=2, disposal_cost=1), "lost_sale_cost"),
        (lambda p: falp.Planner(lost_sale_cost=1), "Too much stock costs nothing"),
        (lambda p: falp.Planner(**TERMS, closed=["01/02/2026"]), "closed must be dates"),
        (lambda p: falp.Planner(**TERMS).fit(sales(10)), "10 days.*needs 14"),
        (lambda p: falp.Planner(**TERMS).fit([1, 2, 3]), "series must be a pandas Series"),
        (lambda p: falp.Planner(**TERMS).fit(sales() - 30), "series is -.* on 2025-01-"),
        (lambda p: p.order([1, 2], sales()), "stock has 2 number.*needs 1"),
        (lambda p: p.order([np.nan], sales()), "stock"),
    ],
)
def test_bad_input_is_named(planner, call, message):
    with pytest.raises(ValueError, match=message):
        call(planner)


@pytest.mark.quality
def test_the_command_plans_each_product_despite_a_bad_one(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = sales(56, level=8)
    frame = pd.DataFrame({"=1+1": series, "<b>rolls</b>": series, "bad": series})
    frame.to_csv("sales.csv", index_label="date")
    (tmp_path / "terms.csv").write_text("product;Lifetime;pack size\n<B>rolls</B>;2;4\nbad;0;\n")
    (tmp_path / "stock.csv").write_text("product,old,new\n<b>rolls</b>,1,2\n=1+1,3,\n")
    flags = (
        "--lifetime 1 --disposal-cost 3 --lost-sale-cost 7 --products terms.csv --stock stock.csv"
    )
    assert main(["plan", "sales.csv", *flags.split(), "--out", "out"]) == 1
    orders = pd.read_csv("out/orders.csv").set_index("product")
    rolls = falp.Planner(**TERMS | {"lifetime": 2, "pack_size": 4}).fit(series)
    assert orders["order"]["<b>rolls</b>"] == rolls.order([1, 2], series)
    assert orders["order"]["'=1+1"] > 0 and "lifetime" in orders["note"]["bad"]
    wins = orders["rule_cost"] < orders["cost"]
    assert (wins == orders["note"].fillna("").str.contains("rule wins")).all()
    page = (tmp_path / "out" / "plan.html").read_text()
    assert "<b>" not in page and page.count('src="data:image/png') == 2
    assert "Read dates from date, a product from each of =1+1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan", "a sales file or --example"),
        ("plan no-such-file.csv", "no-such-file.csv"),
        ("plan --example --lifetime 0", "lifetime"),
        ("plan --example --stock crossant=1,2", "Did you mean 'croissant'"),
        ("plan --example --stock 1,2", "names no product"),
    ],
)
def test_bad_commands_are_refused(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("vague", ["2026", 2026, "2026-12", "2026Q4", np.datetime64("2026-12")])
def test_a_month_or_a_year_is_never_taken_for_its_first_day(planner, vague):
    for name, given in ("closed", [vague]), ("sold_out", [vague]), ("expected", {vague: 5}):
        with pytest.raises(ValueError, match=f"{name}.* must be dates"):
            planner.order([0], sales(), **{name: given})
    days = ["2026-12-24", "20261224", "2026-12-24 18:00", pd.Period("2026-12-24")]
    assert set(falp.Planner(**TERMS, closed=days).closed) == {"2026-12-24"}


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*timedelta")
def test_the_page_and_the_backtest_count_days_with_their_unit(tmp_path):
    sales(30).to_csv(tmp_path / "sales.csv", index_label="date", header=["bun"])
    flags = f"--lifetime 1 --disposal-cost 3 --lost-sale-cost 7 --jobs 1 --out {tmp_path}"
    assert main(["plan", str(tmp_path / "sales.csv"), *flags.split()]) == 0
    assert list(falp.Planner(**TERMS).backtest(sales(30)).dates) == list(sales(30).index[21:])


def test_the_weekday_rule_is_a_fixed_order_for_goods_that_last_one_day():
    sales = pd.Series(20, pd.date_range("2026-01-05", periods=100))
    planner = falp.Planner(lifetime=1, lead_time=1, disposal_cost=3, lost_sale_cost=7).fit(sales)
    # Every rule starts with half a day's stock, and so loses ten sales on the first of 30 days.
    assert planner.backtest(sales).weekday_rule.cost == pytest.approx(7 * 10 / 30)
