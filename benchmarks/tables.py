"""Fill the manual's tables from the committed results: `python -m falp.benchmarks.tables DOCS`.

A table stands between `<!-- table: name -->` and `<!-- end -->` in any page or in the README.
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from falp.apps.text import markdown
from falp.benchmarks.grid import COMPARED, COUPLED_WITH_PPO
from falp.benchmarks.problems import GROUPS, REFERENCED, reference
from falp.benchmarks.results import gap_text, with_error
from falp.envs.fields import FIELDS
from falp.envs.networks import NETWORKS
from falp.utils.files import write_text

_MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_FAMILIES = {
    "3d": "3-D inventory",
    "5d": "5-D inventory",
    "10d": "10-D inventory",
    "options": "Options",
}
_RULES = ("base-stock", "lsm", "myopic", "rule")
_SHOWN = ("adaptive", "self-guided", "falp", "policy-guided", "sddp", *_RULES, "ppo")
_ROLES = {"adaptive(exact=false)": "adaptive"} | dict.fromkeys(_RULES, "rule")
_PAPER = {
    "lns": "lns",
    "lsm": "lsm",
    "alp-dfm": "alp_dfm",
    "falp(paper=true)": "falp",
    "falp(paper=true,n_features=1000)": "falp1000",
    "policy-guided(paper=true)": "policy_guided",
    "self-guided(paper=true)": "self_guided",
}


def _span(values: pd.Series, form: str) -> str:
    low, high = (format(value, form) for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _seconds(time: float) -> str:
    return "under 1 s" if time < 1 else f"{time:.0f} s"


def _crossed(values: pd.Series) -> pd.DataFrame:
    """A row for each label of the first level, and a column for each of the second, in order.

    Older releases of pandas put values under the wrong labels if asked to `unstack(sort=False)`.
    """
    rows, columns = (values.index.unique(level) for level in (0, 1))
    return values.unstack().loc[rows, columns].reset_index()


def _median_seed(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.sort_values("mean").iloc[[len(cells) // 2]]


def _yardstick(instance: str) -> tuple[str | None, str, str]:
    """The agent that gaps are measured from, their column, and what kind of reference that is."""
    if instance in REFERENCED:
        return "reference", "gap_to_reference", REFERENCED[instance].reference_method
    if instance in FIELDS:
        return "optimal", "gap_to_optimum", "exact"
    if instance in NETWORKS:
        return "rule", "gap_to_baseline", "the usual rule"
    return None, "gap_to_bound", "bound: SDDP's cuts"


def _worst_seeds(frame: pd.DataFrame) -> pd.DataFrame:
    """A row for each problem, with each agent's worst gap in percent and its longest fit."""
    frame = frame.assign(agent=_plain_names(frame))
    rows = []
    for instance, cells in frame.groupby("instance", sort=False):
        yardstick, gap, method = _yardstick(str(instance))
        if yardstick is None:
            value = f"{cells['bound'].dropna().iloc[0]:.2f}"
        else:
            best = cells[cells["agent"] == yardstick]
            value = with_error(best["mean"], best["stderr"]).removesuffix(" ± 0.00")
        row = {"problem": instance, "reference": method}
        row["reference's result"] = f"{cells['measure'].iloc[0]} {value}"
        for agent in _SHOWN:
            if agent != yardstick and len(seeds := cells[cells["agent"] == agent]):
                worst = gap_text(seeds.loc[[seeds[gap].idxmax()]], gap).removesuffix(" ± 0.00")
                worst = worst.replace("-0.00", "0.00").removeprefix("+")
                took = "" if agent == "rule" else f" ({seeds['fit_seconds'].max():.0f} s)"
                row[agent] = worst + took
        rows.append(row)
    return pd.DataFrame(rows)


def _plain_names(frame: pd.DataFrame) -> pd.Series:
    return frame["agent"].str.replace(r"\(.*", "", regex=True)


class Tables:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / f"{name}.csv")

    def published(self, group: str, compared: bool = False) -> pd.DataFrame:
        frame = self.read("published")
        names = [name for name in GROUPS[group] if name in COMPARED or not compared]
        return frame[frame["instance"].isin(names)]

    def about(self) -> pd.DataFrame:
        runs = self.as_written("about").groupby(["commit", "processor", "versions"], sort=False)
        names = runs["results"].agg(lambda each: ", ".join(f"[{x}](results/{x}.csv)" for x in each))
        return names.reset_index()[["results", "commit", "processor", "versions"]]

    def headline(self) -> pd.DataFrame:
        groups = [
            (title, self.published(group, compared=True), "gap_to_bound")
            for group, title in _FAMILIES.items()
        ]
        coupled = self.read("coupled").query(f"instance in {COUPLED_WITH_PPO}")
        groups.append(("Coupled parts", coupled, "gap_to_bound"))
        groups.append(("Pricing, reservoirs, trading", self.read("fields"), "gap_to_optimum"))
        rows = []
        for title, frame, gap in groups:
            means = frame.replace({"agent": _ROLES}).groupby("agent")[[gap, "fit_seconds"]].mean()
            agents = means.loc[["adaptive", "self-guided", "rule", "ppo"]].values
            rows.append([title, *(f"{gap:.2f}% in {_seconds(time)}" for gap, time in agents)])
        columns = ["Gap", "`AdaptiveFALP`", "`SelfGuidedFALP`", "A simple rule", "PPO"]
        return pd.DataFrame(rows, columns=columns)

    def family(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The bound, every agent's gap to it, their largest standard error, and the times."""
        rows = []
        agents = [agent for agent in (*_SHOWN, "exact") if agent in set(frame["agent"])]
        for instance, cells in frame.groupby("instance", sort=False):
            bound = cells.dropna(subset="bound")
            text = with_error(bound["bound"], bound["bound_stderr"]).removesuffix(" ± 0.00")
            shown = cells.set_index("agent").reindex(agents)
            gaps = [*shown["gap_to_bound"], shown["gap_to_bound_stderr"].max()]
            rows.append([instance, text, *("" if pd.isna(gap) else f"{gap:z.2f}" for gap in gaps)])
        times = [
            frame["bound_seconds"].mean(),
            *frame.groupby("agent")["fit_seconds"].mean()[agents],
        ]
        rows.append(["mean time (s)", *(f"{seconds:.1f}" for seconds in times), ""])
        names = ["exact, whole units" if agent == "exact" else agent for agent in agents]
        return pd.DataFrame(rows, columns=["instance", "bound", *names, "± at most"])

    def seeds(self) -> pd.DataFrame:
        spans = self.read("seeds").groupby(["agent", "instance"], sort=False)["mean"]
        ranges = spans.agg(lambda means: f"{100 * (means.max() / means.min() - 1):.2f}")
        return _crossed(ranges)

    def paper(self) -> pd.DataFrame:
        rows = []
        for group in _FAMILIES:
            frame = self.published(group, compared=True)
            for agent, name in _PAPER.items():
                cells = frame[frame["agent"] == agent]
                theirs = [reference(each).get(f"paper_gap_{name}") for each in cells["instance"]]
                if theirs and None not in theirs:
                    gaps = pd.Series(theirs).mean(), cells["gap_to_bound"].mean()
                    seconds = f"{cells['fit_seconds'].mean():.0f}"
                    rows.append([group, f"`{agent}`", *(f"{gap:.1f}" for gap in gaps), seconds])
        return pd.DataFrame(
            rows, columns=["group", "agent", "paper's gap (%)", "our gap (%)", "fit (s)"]
        )

    def prices(self) -> pd.DataFrame:
        """One spot of each of the paper's options is enough, but every published interval shows."""
        prices = self.as_written("prices")
        return prices[(prices["published"] != "") | prices["instance"].str.endswith("-100")]

    def coverage(self) -> pd.DataFrame:
        return self.as_written("coverage").query("paths == 'default' or contracts == 'all'")

    def parts(self) -> pd.DataFrame:
        parts = self.as_written("parts")
        seconds = parts.pop("seconds with it") + ", " + parts.pop("without")
        return parts.assign(**{"seconds with, without": seconds})

    def speed(self) -> pd.DataFrame:
        """The times of fits on the paper's instances stand in those tables already."""
        lines = self.as_written("speed").drop(columns="Target")
        return lines[~lines["Measurement"].str.contains("Self-guided fit|that policy")]

    def steps(self) -> pd.DataFrame:
        frame, rows = self.read("steps"), []
        frame["agent"] = _plain_names(frame).replace({"sac": "sac or dqn", "dqn": "sac or dqn"})
        for instance, cells in frame.dropna(subset="steps").groupby("instance", sort=False):
            steps = cells["steps"].min()
            row = {"instance": instance, "steps": f"{steps:,.0f}"}
            for x in cells.itertuples():
                heading = f"{x.agent}, tenfold" if x.steps > 2 * steps else x.agent
                row[heading] = f"{x.mean:.0f} ± {x.stderr:.0f} ({x.fit_seconds:.0f} s)"
            rows.append(row)
        return pd.DataFrame(rows)

    def log_estimates(self) -> pd.DataFrame:
        logs = self.as_written("log-estimates").groupby(["problem", "true return"], sort=False)
        return logs[["estimate", "error (%)"]].agg(", ".join).reset_index()

    def test_beds(self) -> pd.DataFrame:
        frame, rows = self.read("test-beds"), []
        frame["agent"] = "`" + frame["agent"] + "`"
        frame.loc[frame["solved_exactly"], "agent"] += ", solved exactly"
        for group in ("perishables", "lost-sales"):
            for agent, cells in frame[frame["instance"].isin(GROUPS[group])].groupby("agent"):
                gaps = cells["gap_to_published"]
                worst = gap_text(cells.loc[[gaps.idxmax()]], "gap_to_published")
                seconds = _span(cells["fit_seconds"], ".0f")
                rows.append([group, agent, len(cells), f"{gaps.mean():+.2f}", worst, seconds])
        return pd.DataFrame(
            rows,
            columns=["group", "agent", "instances", "mean gap (%)", "worst gap (%)", "fit (s)"],
        )

    def coupled(self) -> pd.DataFrame:
        return self.family(self.read("coupled"))

    def convex(self) -> pd.DataFrame:
        return _worst_seeds(self.read("convex"))

    def networks(self) -> pd.DataFrame:
        approximate = self.read("networks").query("agent != 'adaptive(exact=true)'")
        return _worst_seeds(approximate).drop(columns="reference")

    def fields(self) -> pd.DataFrame:
        return _worst_seeds(self.read("fields")).drop(columns="reference")

    def applied(self) -> pd.DataFrame:
        return _worst_seeds(self.read("applied"))

    def known_values(self) -> pd.DataFrame:
        frame, rows = pd.concat([self.read("fields"), self.read("networks")], ignore_index=True), []
        for instance, cells in frame.groupby("instance", sort=False):
            name = f"`falp/{(FIELDS | NETWORKS)[str(instance)].__name__}-v0`"
            if instance in FIELDS:
                rows.append([name, instance, f"return {cells['optimum'].max():.2f}", "optimal"])
            else:
                # The best of many seeds would be flattered by these very paths.
                medians = pd.concat(_median_seed(each) for _, each in cells.groupby("agent"))
                best = medians.loc[[medians["mean"].idxmin()]]
                cost = with_error(best["mean"], best["stderr"])
                rows.append([name, instance, f"cost {cost}", best["agent"].item()])
        return pd.DataFrame(rows, columns=["id", "instance", "best known value", "found by"])

    def long_lead(self) -> pd.DataFrame:
        cells = self.read("test-beds").query("instance == 'lost-poisson-9-10'")
        costs = {x.agent: f"{x.mean:.2f} ± {x.stderr:.2f}" for x in cells.itertuples()}
        return pd.DataFrame(
            [
                costs
                | {"capped base-stock, published": f"{reference('lost-poisson-9-10')['rule']:.2f}"}
            ]
        )

    def as_written(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / f"{name}.csv", dtype=str, keep_default_na=False)

    def build(self, name: str) -> str:
        builder: Callable[[], pd.DataFrame] | None = getattr(self, name.replace("-", "_"), None)
        if name in _FAMILIES:
            return markdown(self.family(self.published(name)))
        return markdown(builder() if builder else self.as_written(name))


def filled(page: str, tables: Tables) -> str:
    return _MARKED.sub(lambda found: f"{found[1]}{tables.build(found[2])}\n{found[3]}", page)


def pages(docs: Path) -> list[Path]:
    return [docs.parent / "README.md", *sorted(docs.glob("*.md"))]


def fill_pages(docs: Path) -> None:
    for path in pages(docs):
        write_text(path, filled(path.read_text(encoding="utf-8"), Tables(docs / "results")))


if __name__ == "__main__":
    fill_pages(Path(sys.argv[1] if len(sys.argv) > 1 else "docs").resolve())
