"""A whole shop's plan: each product's next order, and how the planner did on its past."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from falp.envs.core.checks import Array
from falp.planning.forecast import LEAST_DAYS
from falp.planning.planner import TRAINING_SHARE, Backtest, Planner
from falp.planning.replay import Outcome
from falp.tools.jobs import Failed


class Task(NamedTuple):
    product: str
    sales: pd.Series
    planner: Planner
    stock: list[float] | None


class ProductPlan(NamedTuple):
    order: float
    forecast: Array  # for the next week
    backtest: Backtest | None


def plan_product(task: Task) -> ProductPlan:
    planner, sales = task.planner.fit(task.sales), task.sales
    stock = [0.0] * planner.stock_entries if task.stock is None else task.stock
    order = planner.order(stock, sales)
    enough = sales[: int(TRAINING_SHARE * len(sales))].count() >= LEAST_DAYS
    return ProductPlan(order, planner.forecast(sales), planner.backtest(sales) if enough else None)


def orders_table(tasks: Sequence[Task], plans: Mapping[str, ProductPlan | Failed]) -> pd.DataFrame:
    """A row for each product, with no figures for one that failed."""
    rows = []
    for task in tasks:
        plan, day = plans[task.product], task.sales.index[-1] + pd.Timedelta(days=1)
        row: dict[str, Any] = {"product": task.product, "date": f"{day:%Y-%m-%d}"}
        if isinstance(plan, Failed):
            rows.append(row | {"note": f"failed: {plan.reason}"})
            continue
        row |= {
            "order": plan.order,
            "forecast": plan.forecast[0],
            "note": "too few days for a backtest",
        }
        if (past := plan.backtest) is not None:
            row |= past.planner._asdict() | {f"rule_{k}": v for k, v in past.rule._asdict().items()}
            row["note"] = "the weekday rule wins" if past.rule.cost < past.planner.cost else ""
        rows.append(row)
    measures = [*Outcome._fields, *(f"rule_{name}" for name in Outcome._fields)]
    return pd.DataFrame(rows, columns=["product", "date", "order", "forecast", *measures, "note"])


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
