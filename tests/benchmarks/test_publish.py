import pandas as pd

from falp.benchmarks.publish import Publication
from falp.benchmarks.tables import Tables


def test_a_stopped_run_keeps_its_finished_tables_until_the_source_changes(tmp_path):
    (folder := tmp_path / "results").mkdir()
    (folder / "about.csv").write_text("results,commit,processor,versions\ngreeks,0123456,x,y\n")
    Publication(tmp_path, "1234567").add("speed", pd.DataFrame({"seconds": [3]}))
    assert (folder / "speed.csv").read_text() == "seconds\n3\n"
    names = ["greeks", "speed", "prices"]
    assert Publication(tmp_path, "1234567").outdated(names) == ["greeks", "prices"]
    assert Publication(tmp_path, "0123456").outdated(names) == ["speed", "prices"]


def test_a_table_shows_the_worst_seed_and_the_longest_fit(tmp_path):
    costs = pd.Series([101.0, 130.0, 102.0, 100.0])
    cells = {"instance": "chain-4", "agent": ["ppo", "ppo", "ppo", "rule"], "mean": costs}
    cells |= {"measure": "cost", "gap_to_baseline": costs - 100, "fit_seconds": [9, 1, 2, 0]}
    cells |= {"stderr": 1, "gap_to_baseline_stderr": 0.5}
    pd.DataFrame(cells).to_csv(tmp_path / "networks.csv")
    row = "| chain-4 | cost 100.00 ± 1.00 | 30.00 ± 0.50 (9 s) |"
    assert Tables(tmp_path).build("networks").endswith(row)
