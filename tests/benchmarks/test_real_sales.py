import numpy as np
import pandas as pd
import pytest

from falp.benchmarks.real_sales import planner_table


@pytest.mark.quality
def test_the_planner_beats_the_weekday_rule_on_growing_products(tmp_path):
    days = pd.date_range("2026-01-05", periods=70, name="date")
    means = np.linspace([1, 2], [3, 4], len(days))
    sales = pd.DataFrame(np.random.default_rng(0).poisson(means), days, ["rye", "oat"])
    sales.to_csv(tmp_path / "sales.csv")
    table = planner_table(tmp_path / "sales.csv")
    costs = table[["`Planner`", "Weekday rule"]].astype(float).sum()
    assert len(table) == 6 and costs["`Planner`"] < costs["Weekday rule"]
