"""Redo every published figure from one commit: `python -m falp.benchmarks.publish`, in a clone.

Each table is published as soon as it is finished, and `about.csv` notes its commit. So a run that
was stopped goes on where it was, even in another clone.
"""

import argparse
import importlib.util
import multiprocessing
import operator
import subprocess
import sys
from collections.abc import Callable, Collection
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

from falp.apps.text import write_csv
from falp.benchmarks import grid, learning, prices, results, speed, tables
from falp.benchmarks.cell import Store, processor, versions
from falp.benchmarks.parts import parts_table
from falp.benchmarks.real_sales import following_table, planner_table
from falp.benchmarks.report import comparison
from falp.utils.files import write_text
from falp.utils.jobs import Failed, run_jobs

_PRESETS = (
    "fields",
    "applied",
    "networks",
    "coupled",
    "convex",
    "published",
    "steps",
    "test-beds",
    "seeds",
)
_JOBS = 2
_RIVALS = {
    "stable_baselines3": "stable-baselines3",
    "QuantLib": "QuantLib",
    "quantecon": "quantecon",
    "mdpax": "mdpax",
    "or_gym_inventory": "or-gym-inventory",
}
_PACKAGES = ("api", "agents", "apps", "envs", "benchmarks", "utils")
# A change to the layout of the tables changes no result.
_SOURCE = (*_PACKAGES, "pyproject.toml", ":!benchmarks/tables.py")
_PICTURED = "5d-1", ("adaptive", "self-guided", "falp", "base-stock", "exact", "ppo")
_say = partial(print, flush=True)
Measurements = dict[str, Callable[[], pd.DataFrame]]
# Each of these has the whole machine, in a process of its own.
_ON_ALL_CORES: Measurements = {
    "prices": prices.intervals,
    "greeks": prices.greeks,
    "quantlib": prices.beside_quantlib,
    "speed": partial(speed.measure, None, _say),
    "mdpax": speed.beside_mdpax,
}
# These run side by side, as the cells do.
_ON_ONE_CORE: Measurements = {
    "parts": parts_table,
    "following": following_table,
    "supply-chain": learning.supply_chain,
    "control": learning.control_table,
    "coverage": prices.coverage,
    "log-estimates": learning.log_estimates,
}
_TABLES = [*_PRESETS, *_ON_ALL_CORES, *_ON_ONE_CORE, "real-sales"]


class Publication:
    """The results under `docs`, and the commit that new ones belong to."""

    def __init__(self, docs: Path, commit: str) -> None:
        self.docs, self.commit = docs, commit

    def path(self, name: str) -> Path:
        return self.docs / "results" / f"{name}.csv"

    def outdated(self, names: Collection[str]) -> list[str]:
        commits = self._about()["commit"]
        return [name for name in names if commits.get(name) != self.commit]

    def add(self, name: str, table: pd.DataFrame) -> None:
        if name in _PRESETS:
            write_csv(table.drop(columns=["processor", "versions"]), self.path(name))
        else:
            _write(table, self.path(name))
        about = self._about()
        about.loc[name] = [self.commit, processor(), results.versions_text(versions())]
        _write(about.reset_index(), self.path("about"))
        _say(f"{name}: done")

    def _about(self) -> pd.DataFrame:
        return pd.read_csv(self.path("about"), dtype=str, index_col="results")


def publish(docs: Path, sales: Path | None, only: Collection[str] = _TABLES) -> None:
    """Without `sales`, the planner's table stays as it is."""
    if missing := [
        name for module, name in _RIVALS.items() if not importlib.util.find_spec(module)
    ]:
        sys.exit(f"The comparisons need more packages: pip install {' '.join(missing)}")
    if _git("status", "--porcelain", "--", *_SOURCE):
        sys.exit("Commit your changes first, so that the results belong to one commit.")
    publication = Publication(docs, _git("log", "-1", "--format=%h", "--", *_SOURCE))
    due = publication.outdated(only)
    for name in due:
        if name in _PRESETS:
            _run_preset(name, publication)
        elif name in _ON_ALL_CORES:
            _say(f"Measuring {name} ...")
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                publication.add(name, pool.submit(_ON_ALL_CORES[name]).result())
    on_sales: Measurements = {"real-sales": partial(planner_table, sales)} if sales else {}
    rest = {name: measure for name, measure in (_ON_ONE_CORE | on_sales).items() if name in due}
    _run_side_by_side(rest, publication)
    tables.fill_pages(docs)


def _run_side_by_side(measurements: Measurements, publication: Publication) -> None:
    names, failed = {measure: name for name, measure in measurements.items()}, False
    for measure, table in run_jobs(operator.call, list(names), _JOBS, None):
        if isinstance(table, Failed):
            failed = True
            _say(f"{names[measure]}: FAILED: {table.reason}")
        else:
            publication.add(names[measure], table)
    if failed:
        sys.exit("Some tables failed, as listed above. Running again retries only those.")


def _run_preset(name: str, publication: Publication) -> None:
    (store := Store(Path("results", publication.commit))).create()
    cells = [cell for each in grid.PRESETS[name].grids for cell in grid.plan(each)[0]]
    records = grid.run(cells, store, _JOBS, None, _say)
    if any("error" in record for record in records):
        sys.exit("Some cells failed, as listed above. Running again retries only those.")
    if name == "published":
        instance, agents = _PICTURED
        group = [
            r for r in results.by_problem(records)[instance] if r["settings"]["agent"] in agents
        ]
        picture = comparison(group, results.results_frame(group))
        picture.savefig(publication.docs / "comparison.png", dpi=90)
    publication.add(name, results.results_frame(records))


def _write(frame: pd.DataFrame, path: Path) -> None:
    write_text(path, frame.to_csv(index=False, lineterminator="\n"))


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], text=True).strip()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Redo the manual's tables and pictures.")
    parser.add_argument("--sales", type=Path, help="the restaurant's file, for the planner's table")
    parser.add_argument("--only", nargs="+", default=_TABLES, choices=_TABLES, help="these results")
    publish(Path("docs"), **vars(parser.parse_args()))
