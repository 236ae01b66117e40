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


def test_a_table_shows_the_median_seed_and_the_worst(tmp_path):
    returns = pd.Series([99.0, 70.0, 98.0])
    cells = {"instance": "pricing", "agent": "ppo", "measure": "return", "mean": returns}
    cells |= {"gap_to_optimum": 100 - returns, "fit_seconds": [1, 9, 2]}
    pd.DataFrame(cells | {"stderr": 1, "gap_to_optimum_stderr": 0.5}).to_csv(
        tmp_path / "fields.csv"
    )
    row = "| pricing | ppo | 98.00 ± 1.00 | +2.00 ± 0.50 | +30.00 ± 0.50 | 2 |"
    assert Tables(tmp_path).build("fields").endswith(row)
