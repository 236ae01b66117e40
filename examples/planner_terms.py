"""On which terms does the planner's fitted policy beat a simple rule on the same forecast?

Usage: python examples/planner_terms.py [SALES_FILE]. Without a file, two products are generated.
"""

import sys

import numpy as np
import pandas as pd

import falp

if len(sys.argv) > 1:
    sales = falp.read_sales(sys.argv[1])
else:
    days = pd.date_range("2026-01-05", periods=70)
    means = np.linspace([1, 2], [3, 4], len(days))
    sales = pd.DataFrame(np.random.default_rng(0).poisson(means), days, ["rye", "oat"])

usual = {"lifetime": 2, "lead_time": 1, "disposal_cost": 3, "lost_sale_cost": 7}
changes = {
    "none": lambda mean: {},
    "packs of a day's sales": lambda mean: {"pack_size": max(round(mean), 2)},
    "a fixed cost, and a life of 3": lambda mean: {"fixed_order_cost": 2 * mean, "lifetime": 3},
    "newest first": lambda mean: {"lifo_share": 1},
    "newest first, and a life of 3": lambda mean: {"lifo_share": 1, "lifetime": 3},
}
for name, change in changes.items():
    costs = []
    for _, series in sales.items():
        past = falp.Planner(**usual | change(series.mean()), holding_cost=0.1).backtest(series)
        costs.append([past.weekday_rule.cost, past.forecast_rule.cost, past.planner.cost])
    weekday, forecast, planner = np.sum(costs, axis=0)
    savings = pd.Series([100 * (1 - ours / rule) for _, rule, ours in costs])
    print(
        f"{name}: weekday rule {weekday:.1f}, forecast rule {forecast:.1f}, planner {planner:.1f}; "
        f"a product saves {savings.mean():.1f}% ± {savings.sem():.1f}"
    )
