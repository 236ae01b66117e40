"""A whole shop's plan, as a table and as a self-contained page."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from falp.apps.planning.backtest import TRAINING_SHARE, Backtest, Outcome
from falp.apps.planning.forecast import LEAST_DAYS
from falp.apps.planning.planner import Planner, advice
from falp.apps.planning.sell_outs import is_standing_order
from falp.apps.planning.terms import Terms
from falp.apps.text import data_url
from falp.envs.core import Array
from falp.utils.files import write_text
from falp.utils.jobs import Failed

_LONG_LIFE = 28  # days over which an order of goods that keep should sell
_NOTED_DAYS, _NAMED_DAYS = 28, 3  # of which a note counts the sell-outs, and which it names
_SHOWN_DAYS = 70
_MAX_PICTURES = 200  # keeps the page small enough to open


class Task(NamedTuple):
    product: str
    sales: pd.Series
    planner: Planner
    stock: list[float] | None
    sold_out: Any = None


class ProductPlan(NamedTuple):
    order: float
    forecast: Array  # for the next week
    backtest: Backtest | None
    notes: list[str]
    sold_out: Array  # the dates that were inferred to have sold out
    stocked: dict[str, float]  # the planner's, with this order


def plan_product(task: Task) -> ProductPlan:
    planner, sales = task.planner.fit(task.sales, task.sold_out), task.sales
    order, view = advice(planner, task.stock, sales, (), task.sold_out, None)
    notes, past = [*_size_notes(planner, order, view.means, sales), *view.notes], None
    inferred = (view.sold_out if task.sold_out is None else np.empty(0)).astype("datetime64[D]")
    notes += _sold_out_notes(inferred, sales.index[-1])
    if task.sold_out is None and is_standing_order(sales.to_numpy()):
        notes.append("taken as a standing order; if it sells out instead, pass --sold-out")
    if sales[: int(TRAINING_SHARE * len(sales))].count() < LEAST_DAYS:
        notes.append("too few days for a backtest")
    elif (past := planner.backtest(sales, task.sold_out)).rule.cost < past.planner.cost:
        notes.append(f"the {past.rule_name} rule wins")
    return ProductPlan(order, view.means[:7], past, notes, inferred, planner.stocked)


def _sold_out_notes(dates: Array, last: pd.Timestamp) -> Iterator[str]:
    recent = dates[dates > last - pd.Timedelta(days=_NOTED_DAYS)]
    if len(recent):
        latest = ", ".join(map(str, recent[-_NAMED_DAYS:]))
        yield f"taken as sold out on {len(recent)} of the last {_NOTED_DAYS} days, lately {latest}"
    elif len(dates):
        yield f"taken as sold out on {len(dates)} earlier day(s), last on {dates[-1]}"


def _size_notes(terms: Terms, order: float, means: Array, sales: pd.Series) -> Iterator[str]:
    """The order is compared with both the forecast and the sales, since either may mislead."""
    life = min(terms.lifetime or _LONG_LIFE, _LONG_LIFE)
    forecast = means[terms.lead_time :][:life].sum()
    recent = np.nan_to_num(sales.to_numpy()[-8 * 7 :])
    ever = np.convolve(recent, np.ones(life)).max()
    if order > 2 * (sellable := min(forecast, ever)) + 3 * math.sqrt(sellable) + 1:
        cause = "the pack size" if order == terms.pack_size else "the terms and the sales"
        yield f"far above the {sellable:,.0f} that could sell in {life} day(s); check {cause}"


def orders_table(tasks: Sequence[Task], plans: Mapping[str, ProductPlan | Failed]) -> pd.DataFrame:
    """A row for each product, with no figures for one that failed."""
    rows = []
    for task in tasks:
        plan, day = plans[task.product], task.sales.index[-1] + pd.Timedelta(days=1)
        row: dict[str, Any] = {"product": task.product, "date": f"{day:%Y-%m-%d}"}
        row["total_sales"] = task.sales.sum()
        if isinstance(plan, Failed):
            rows.append(row | {"note": f"failed: {plan.reason}"})
            continue
        row |= {"order": plan.order, "forecast": plan.forecast[0], "note": ". ".join(plan.notes)}
        if (past := plan.backtest) is not None:
            row |= past.planner._asdict() | {f"rule_{k}": v for k, v in past.rule._asdict().items()}
            row["rule"] = past.rule_name
        rows.append(row)
    measures = [*Outcome._fields, *(f"rule_{name}" for name in Outcome._fields)]
    columns = ["product", "date", "order", "forecast", *measures, "note", "rule", "total_sales"]
    return pd.DataFrame(rows, columns=columns)


def source_of_gain(plans: Iterable[ProductPlan | Failed]) -> list[str]:
    """A sentence that splits the backtests' saving between the forecast and the fitted policy."""
    pasts = [plan.backtest for plan in plans if isinstance(plan, ProductPlan) and plan.backtest]
    if not pasts:
        return []
    costs = [(p.weekday_rule.cost, p.forecast_rule.cost, p.planner.cost) for p in pasts]
    weekday, forecast, ours = np.sum(costs, axis=0)
    return [
        f"In all, a day cost {weekday:,.2f} with a fixed level for each weekday, {forecast:,.2f} "
        f"with a simple rule on our forecast, and {ours:,.2f} with the planner. The first "
        "difference is due to the forecast, and only the second to the fitted policy."
    ]


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, with the rule's figures in brackets after the planner's."""

    def pairs(name: str, form: str) -> list[str]:
        both = zip(table[name], table[f"rule_{name}"], strict=True)
        return ["" if pd.isna(ours) else f"{ours:{form}} ({rule:{form}})" for ours, rule in both]

    return pd.DataFrame(
        {
            "product": table["product"],
            "order": [
                "" if pd.isna(order) else f"{round(order, 2):,.10g}" for order in table["order"]
            ],
            "total sales": [f"{total:,.0f}" for total in table["total_sales"]],
            "cost a day": pairs("cost", ",.2f"),
            "waste a day": pairs("waste", ",.2f"),
            "fill rate": pairs("fill_rate", ".1%"),
            "note": table["note"],
        }
    )


def example_sales() -> pd.DataFrame:
    """Half a year of a made-up bakery that is closed on Mondays, with a drifting level."""
    rng, days = np.random.default_rng(0), pd.date_range("2026-01-05", periods=185)
    week = np.array([0, 0.8, 0.85, 0.9, 1.1, 1.6, 1.3])[days.day_of_week]
    means = {"croissant": 60, "sourdough": 18, "rye loaf": 3}
    drifts = np.exp(np.cumsum(rng.normal(0, 0.03, (len(means), len(days))), axis=1))
    sales = {
        name: rng.poisson(mean * week * drift)
        for (name, mean), drift in zip(means.items(), drifts, strict=True)
    }
    return pd.DataFrame(sales, days, dtype=float)


def write_page(
    tasks: Sequence[Task], plans: Mapping[str, ProductPlan | Failed], remarks: list[str], path: Path
) -> None:
    table, pictures = orders_table(tasks, plans), {}
    for task in tasks[:_MAX_PICTURES]:
        if not isinstance(plan := plans[task.product], Failed):
            pictures[task.product] = data_url(_picture(task.sales, plan))
    template = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        day=pd.Timestamp(table["date"][0]),
        table=readable(table),
        pictures=pictures,
        remarks=remarks,
    )
    write_text(path, page)


def _picture(sales: pd.Series, plan: ProductPlan) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 2))
    shown, past = sales[-_SHOWN_DAYS:], plan.backtest
    days = shown.index.to_numpy().astype("datetime64[D]")
    ahead = days[-1] + np.arange(1, len(plan.forecast) + 1).astype("timedelta64[D]")
    above.bar(days, shown.fillna(0), color="#b8c2cf", label="sales")
    if (out := np.isin(days, plan.sold_out)).any():
        above.bar(days[out], shown[out], color="#e0a43a", label="taken as sold out")
    dates, forecasts = ahead, plan.forecast
    if past is not None:
        recent = past.dates >= days[0]
        dates = np.append(past.dates[recent], ahead)
        forecasts = np.append(past.forecasts[recent], forecasts)
        below.bar(
            past.dates[recent], past.orders[recent], color="#7fb59b", label="backtest's orders"
        )
    above.plot(dates, forecasts, color="#1f5fa8", marker=".", linewidth=1, label="forecast")
    below.bar(ahead[:1], [plan.order], color="#c2521b", label="order now")
    for axes, name in ((above, "units sold"), (below, "units ordered")):
        axes.set(ylabel=name, ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    below.xaxis.set_major_locator(locator := AutoDateLocator())
    below.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure
