"""The planner's backtest on a sales file, and its cost in simulated shops that follow it.

Usage: python -m falp.benchmarks.real_sales SALES_FILE
       python -m falp.benchmarks.real_sales --following
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from falp.apps.planning.planner import Planner
from falp.apps.sales.reading import read_sales
from falp.apps.text import markdown

_USUAL: dict[str, Any] = {
    "lifetime": 2,
    "lead_time": 1,
    "disposal_cost": 3,
    "lost_sale_cost": 7,
    "holding_cost": 0.1,
}
# Each takes a product's mean sales of a day, so that it suits slow and fast sellers alike.
_CHANGES: dict[str, Callable[[float], dict[str, Any]]] = {
    "None": lambda mean: {},
    "A life of 3": lambda mean: {"lifetime": 3},
    "Packs of a mean day's sales": lambda mean: {"pack_size": max(round(mean), 2)},
    "A life of 3, and a fixed cost": lambda mean: {"fixed_order_cost": 2 * mean, "lifetime": 3},
    "Customers take the newest": lambda mean: {"lifo_share": 1},
    "A life of 3, and they take the newest": lambda mean: {"lifo_share": 1, "lifetime": 3},
}
_COLUMNS = "Change of terms", "Weekday rule", "Forecast rule", "`Planner`", "Saving (%)", "Fit (s)"
_MEANS = 6, 13, 40, 100
_SERVICE_LEVELS = 1 / 3, 0.5, 0.7, 0.9
_KNOWN_DAYS = 30
_FOLLOWED_DAYS = 150


def planner_table(path: Path) -> pd.DataFrame:
    """A day's cost summed over the products, and their mean saving on the forecast rule.

    The time is that of one fit, to the product that sells most.
    """
    sales, rows = read_sales(path), []
    busiest = sales[sales.sum().idxmax()]
    for name, change in _CHANGES.items():
        costs, began = [], time.process_time()
        Planner(**_USUAL | change(busiest.mean())).fit(busiest)
        seconds = time.process_time() - began
        for _, series in sales.items():
            past = Planner(**_USUAL | change(series.mean())).backtest(series)
            costs.append([past.weekday_rule.cost, past.forecast_rule.cost, past.planner.cost])
        savings = pd.Series([100 * (1 - ours / rule) for _, rule, ours in costs if rule])
        totals = [f"{total:.1f}" for total in np.sum(costs, axis=0)]
        rows.append(
            [name, *totals, f"{savings.mean():.1f} ± {savings.sem():.1f}", f"{seconds:.1f}"]
        )
    return pd.DataFrame(rows, columns=_COLUMNS)


def excess_cost_of_following(mean: float, service: float, seed: int) -> float:
    """The expected cost of the planner's orders, as a share above that of the best order.

    Demand is Poisson, goods last a day, and the shop records only its sales. Each tenth day it
    makes a new planner, which knows nothing of the earlier orders.
    """
    days = pd.date_range("2026-01-05", periods=_KNOWN_DAYS + _FOLLOWED_DAYS)
    sales = pd.Series(np.random.default_rng(seed).poisson(mean, len(days)), days, dtype=float)
    costs: dict[str, Any] = {"disposal_cost": 1 - service, "lost_sale_cost": service}
    orders: list[float] = []
    for day in range(_KNOWN_DAYS, len(days)):
        if len(orders) % 10 == 0:
            planner = Planner(lifetime=1, lead_time=0, **costs).fit(sales[:day])
        orders.append(planner.order([0], sales[:day]))
        sales.iloc[day] = min(sales.iloc[day], orders[-1])
    demands = np.arange(stats.poisson.isf(1e-12, mean))
    surplus = np.array([stats.poisson.ppf(service, mean), *orders])[:, None] - demands
    loss = np.maximum((1 - service) * surplus, -service * surplus)
    best, *ours = loss @ stats.poisson.pmf(demands, mean)
    return float(np.mean(ours) / best - 1)


def following_table(seeds: int = 10) -> pd.DataFrame:
    """The excess cost in percent, as the mean of the seeds with the worst in brackets."""
    rows = []
    for mean in _MEANS:
        rows.append([str(mean)])
        for service in _SERVICE_LEVELS:
            excess = [100 * excess_cost_of_following(mean, service, seed) for seed in range(seeds)]
            rows[-1].append(f"{np.mean(excess):.1f} ({max(excess):.1f})")
    levels = [f"Service level {service:.2f}" for service in _SERVICE_LEVELS]
    return pd.DataFrame(rows, columns=["Mean demand", *levels])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure the planner's costs.")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("sales", nargs="?", type=Path, help="backtest on this file of daily sales")
    add("--following", action="store_true", help="simulate shops that record only their sales")
    options = parser.parse_args()
    try:
        print(markdown(following_table() if options.following else planner_table(options.sales)))
    except (ValueError, OSError) as error:
        parser.error(str(error))
