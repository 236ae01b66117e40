"""The planner's backtest on a sales file, under several terms.

Usage: python -m falp.benchmarks.real_sales SALES_FILE
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from falp.planning.planner import Planner
from falp.sales.reading import read_sales
from falp.text import markdown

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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Backtest the planner under several terms.")
    parser.add_argument("sales", type=Path, help="a file of daily sales, as `falp plan` takes")
    try:
        print(markdown(planner_table(parser.parse_args().sales)))
    except (ValueError, OSError) as error:
        parser.error(str(error))
