"""Redo every published figure from one commit: `python -m falp.benchmarks.publish`, in a clone.

Finished parts are kept under `results/COMMIT`, so a run that was stopped goes on where it was.
"""

import argparse
import importlib.util
import multiprocessing
import operator
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

from falp.agents.runtime.jobs import Failed, run_jobs
from falp.agents.storage.files import write_text
from falp.benchmarks import grid, learning, prices, results, speed, tables
from falp.benchmarks.beside_mdpax import beside_mdpax
from falp.benchmarks.cell import Store
from falp.benchmarks.control import control_table
from falp.benchmarks.presets import PRESETS
from falp.benchmarks.prices import coverage
from falp.benchmarks.real_sales import planner_table
from falp.benchmarks.report import comparison
from falp.text import write_csv

# The longest cells go first.
_PRESETS = ("networks", "fields", "coupled", "steps", "published", "test-beds", "seeds", "ablation")
_JOBS = 2
_RIVALS = {
    "stable_baselines3": "stable-baselines3",
    "QuantLib": "QuantLib",
    "mdpax": "mdpax",
    "or_gym_inventory": "or-gym-inventory",
}
_SOURCE = ("api", "agents", "envs", "benchmarks", "pyproject.toml")
_PICTURED = "5d-1", ("adaptive", "self-guided", "falp", "base-stock", "exact", "ppo")
_say = partial(print, flush=True)
Measurements = dict[str, Callable[[], pd.DataFrame]]
# Each of these has the whole machine, in a process of its own.
_ON_ALL_CORES: Measurements = {
    "prices": prices.intervals,
    "greeks": prices.greeks,
    "quantlib": prices.beside_quantlib,
    "speed": partial(speed.measure, None, _say),
    "mdpax": beside_mdpax,
    "control": control_table,
}
# These run side by side, as the cells do.
_ON_ONE_CORE: Measurements = {
    "supply-chain": learning.supply_chain,
    "coverage": coverage,
    "log-estimates": learning.log_estimates,
}


def publish(docs: Path, sales: Path | None) -> None:
    """Without `sales`, the planner's table stays as it is."""
    if missing := [
        name for module, name in _RIVALS.items() if not importlib.util.find_spec(module)
    ]:
        sys.exit(f"The comparisons need more packages: pip install {' '.join(missing)}")
    if _git("status", "--porcelain", "--", *_SOURCE):
        sys.exit("Commit your changes first, so that the results belong to one commit.")
    commit = _git("rev-parse", "--short", "HEAD")
    (store := Store(work := Path("results", commit))).create()
    for name, measure in _unfinished(_ON_ALL_CORES, work).items():
        _say(f"Measuring {name} ...")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            _write(pool.submit(measure).result(), work / f"{name}.csv")
    _run_presets(store, work, commit)
    on_sales: Measurements = {"real-sales": partial(planner_table, sales)} if sales else {}
    _run_side_by_side(_unfinished(_ON_ONE_CORE | on_sales, work), work)
    for path in work.glob("*.csv"):
        shutil.copy(path, docs / "results")
    shutil.copy(work / "comparison.png", docs)
    tables.fill_pages(docs)


def _unfinished(measurements: Measurements, work: Path) -> Measurements:
    return {name: m for name, m in measurements.items() if not (work / f"{name}.csv").exists()}


def _run_side_by_side(measurements: Measurements, work: Path) -> None:
    names, failed = {measure: name for name, measure in measurements.items()}, False
    for measure, table in run_jobs(operator.call, list(names), _JOBS, None):
        if isinstance(table, Failed):
            failed = True
            _say(f"{names[measure]}: FAILED: {table.reason}")
        else:
            _write(table, work / f"{names[measure]}.csv")
            _say(f"{names[measure]}: done")
    if failed:
        sys.exit("Some tables failed, as listed above. Running again retries only those.")


def _run_presets(store: Store, work: Path, commit: str) -> None:
    cells = {
        name: [c for each in PRESETS[name].grids for c in grid.plan(each)[0]] for name in _PRESETS
    }
    found = grid.run([cell for own in cells.values() for cell in own], store, _JOBS, None, _say)
    if any("error" in record for record in found):
        sys.exit("Some cells failed, as listed above. Running again retries only those.")
    records = {name: grid.run(own, store, _JOBS, None, _say) for name, own in cells.items()}
    frames = {name: results.results_frame(own) for name, own in records.items()}
    for name, frame in frames.items():
        write_csv(frame.drop(columns=["processor", "versions"]), work / f"{name}.csv")
    about = frames["published"][["processor", "versions"]].drop_duplicates()
    _write(about.assign(commit=commit)[["commit", "processor", "versions"]], work / "about.csv")
    instance, agents = _PICTURED
    group = [
        r
        for r in results.by_problem(records["published"])[instance]
        if r["settings"]["agent"] in agents
    ]
    comparison(group, results.results_frame(group)).savefig(work / "comparison.png", dpi=90)


def _write(frame: pd.DataFrame, path: Path) -> None:
    write_text(path, frame.to_csv(index=False, lineterminator="\n"))


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], text=True).strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Redo the manual's tables and pictures.")
    parser.add_argument("--sales", type=Path, help="the restaurant's file, for the planner's table")
    publish(Path("docs"), parser.parse_args().sales)
