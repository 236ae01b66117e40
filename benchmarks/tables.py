"""Fill the manual's tables from the committed results: `python -m falp.benchmarks.tables DOCS`.

A table stands between `<!-- table: name -->` and `<!-- end -->` in any page or in the README.
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from falp.agents.storage.files import write_text
from falp.benchmarks.problems import GROUPS, reference
from falp.benchmarks.results import pooled_error, with_error
from falp.benchmarks.terminal import markdown

_MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_FAMILIES = ("3d", "5d", "10d", "options")
_PAPER = {
    "lns": "lns",
    "lsm": "lsm",
    "alp-dfm": "alp_dfm",
    "falp": "falp",
    "policy-guided": "policy_guided",
    "self-guided": "self_guided",
}


def _yardstick(group: str) -> str:
    return "gap_to_optimum" if group in ("3d", "5d") else "gap_to_baseline"


def _gap(cells: pd.DataFrame, column: str) -> str:
    return with_error(cells[column], cells[f"{column}_stderr"], "+")


def _span(values: pd.Series, form: str) -> str:
    low, high = (format(value, form) for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


class Tables:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def read(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / f"{name}.csv")

    def first_seed(self, group: str) -> pd.DataFrame:
        frame = self.read("published")
        return frame[frame["instance"].isin(GROUPS[group]) & (frame["seed"] == 0)]

    def headline(self) -> pd.DataFrame:
        titles = {
            "3d": "3-D inventory, over the optimum",
            "5d": "5-D inventory, over the optimum",
            "10d": "10-D inventory, over base-stock",
            "options": "Options, below the dual bound",
        }
        rows = []
        for group, title in titles.items():
            frame = self.first_seed(group)
            frame = frame.replace({"agent": {"base-stock": "rule", "lsm": "rule"}})
            column = "gap_to_bound" if group == "options" else _yardstick(group)
            means = frame.groupby("agent")[[column, "fit_seconds"]].mean()
            agents = means.loc[["adaptive", "self-guided", "rule", "ppo"]].values
            rows.append([title, *(f"{gap:+.2f}% in {time:.0f} s" for gap, time in agents)])
        columns = ["Mean gap", "`AdaptiveFALP`", "`SelfGuidedFALP`", "Base-stock or LSM", "PPO"]
        return pd.DataFrame(rows, columns=columns)

    def family(self, group: str) -> pd.DataFrame:
        """The reference agent's figure, every other agent's gap to it, and the fitting times."""
        frame, column = self.first_seed(group), _yardstick(group)
        anchor = {"10d": "base-stock", "options": "lsm"}.get(group, "exact")
        rows = []
        for instance, cells in frame.groupby("instance", sort=False):
            base = cells[cells["agent"] == anchor]
            row = {"instance": instance, anchor: with_error(base["mean"], base["stderr"])}
            for agent, own in cells[cells["agent"] != anchor].groupby("agent", sort=False):
                row[str(agent)] = _gap(own, column)
            rows.append(row)
        times = frame.groupby("agent")["fit_seconds"].mean().map("{:.1f}".format)
        return pd.DataFrame([*rows, {"instance": "mean fit (s)", **times}])

    def seeds(self) -> pd.DataFrame:
        frame = self.read("published")
        frame = frame[frame.groupby(["instance", "agent"])["seed"].transform("size") > 1]
        spans = frame.groupby(["agent", "instance"], sort=False)["mean"].agg(_span, ".2f")
        return spans.unstack(sort=False).fillna("").reset_index()

    def paper(self) -> pd.DataFrame:
        rows = []
        for group in _FAMILIES:
            frame = self.first_seed(group)
            bounds = frame.groupby("instance")["bound"].agg("min" if group == "options" else "max")
            for agent, cells in frame.groupby("agent", sort=False):
                key = f"paper_gap_{_PAPER.get(str(agent))}"
                theirs = [reference(instance).get(key) for instance in cells["instance"]]
                if None not in theirs:
                    ours = (cells["mean"] / cells["instance"].map(bounds) - 1).abs() * 100
                    rows.append(
                        [group, agent, f"{pd.Series(theirs).mean():.1f}", f"{ours.mean():.1f}"]
                    )
        return pd.DataFrame(rows, columns=["group", "agent", "paper's gap (%)", "our gap (%)"])

    def adaptive_inventory(self) -> pd.DataFrame:
        frame, ppo = self.read("adaptive"), self.read("published").query("agent == 'ppo'")
        ppo_costs = ppo[ppo["seed"] == 0].set_index("instance")["mean"]
        rows = []
        for group in _FAMILIES[:3]:
            cells = frame[frame["instance"].isin(GROUPS[group]) & (frame["agent"] == "adaptive")]
            optimal = cells["gap_to_optimum"].dropna()
            over_ppo = 100 * (cells["mean"] / cells["instance"].map(ppo_costs) - 1)
            rows.append(
                {
                    "group": group,
                    "fits": len(cells),
                    "over the optimum (%)": _span(optimal, "+.2f") if len(optimal) else "",
                    "over base-stock (%)": _span(cells["gap_to_baseline"], "+.2f"),
                    "over PPO (%)": _span(over_ppo, "+.2f"),
                    "fit (s)": _span(cells["fit_seconds"], ".0f"),
                }
            )
        return pd.DataFrame(rows)

    def adaptive_options(self) -> pd.DataFrame:
        frame, rows = self.read("adaptive").query("measure == 'price'"), []
        for instance, cells in frame.groupby("instance", sort=False):
            ours, lsm = (cells[cells["agent"] == agent] for agent in ("adaptive", "lsm"))
            figures = reference(str(instance))
            published = figures.get("tree_value") or figures["value"]
            gaps = 100 * (1 - ours["mean"] / ours["bound"])
            error = pooled_error(ours["bound_stderr"] / len(ours) ** 0.5, ours["bound"][:1])
            rows.append(
                {
                    "instance": instance,
                    "policy": with_error(ours["mean"], ours["stderr"]),
                    "dual bound": f"{ours['bound'].mean():.2f} ± {error:.2f}",
                    "published": published,
                    "worst seed, % of published": f"{100 * ours['mean'].min() / published:.2f}",
                    "widest dual gap (%)": f"{gaps.max():.2f}",
                    "longest fit (s)": f"{ours['fit_seconds'].max():.0f}",
                    "LSM": with_error(lsm["mean"], lsm["stderr"]),
                    "published LSM": figures.get("lsm_value", ""),
                }
            )
        return pd.DataFrame(rows)

    def bounds(self) -> pd.DataFrame:
        both = pd.concat([self.read("published"), self.read("adaptive")])
        both = both.drop_duplicates(["instance", "agent", "seed"])
        best = both.groupby("instance")["mean"].min()
        rows = []
        for group in _FAMILIES[:3]:
            found = both[both["instance"].isin(GROUPS[group])].dropna(subset="bound")
            for agent, cells in found.groupby("agent", sort=False):
                costs = [
                    reference(name).get("optimal_cost", best[name]) for name in cells["instance"]
                ]
                rows.append(
                    {
                        "group": group,
                        "agent": agent,
                        "bounds": len(cells),
                        "below the best cost (%)": _span(100 * (1 - cells["bound"] / costs), ".1f"),
                        "time (s)": _span(cells["bound_seconds"], ".0f"),
                        "time over the fit's": _span(
                            cells["bound_seconds"] / cells["fit_seconds"], ".1f"
                        ),
                    }
                )
        return pd.DataFrame(rows)

    def exact(self) -> pd.DataFrame:
        cells = self.read("published").query("agent == 'exact'")
        costs = [reference(name)["optimal_cost"] for name in cells["instance"]]
        differences = _span(100 * (cells["optimum"] / costs - 1), "+.3f")
        row = [len(cells), differences, _span(cells["fit_seconds"], ".1f")]
        return pd.DataFrame([row], columns=["instances", "over the reference (%)", "time (s)"])

    def ablation(self) -> pd.DataFrame:
        frame = self.read("ablation")
        frame["instance"] = frame["instance"].str.replace(r" \(.*", ", unequal assets", regex=True)
        frame.loc[frame["agent"].str.contains("iterations=3"), "instance"] += ", LPs only"
        complete = frame[frame["agent"].str.startswith("adaptive")]
        whole = frame["instance"].map(complete.set_index("instance")["mean"])
        sign = frame["measure"].map({"cost": 1, "price": -1})
        frame["loss"] = (100 * sign * (frame["mean"] / whole - 1)).map("{:+.2f}".format)
        frame["left out"] = frame["agent"].str.extract(r"without=(\w+)")
        losses = frame.dropna(subset="left out").set_index(["left out", "instance"])["loss"]
        return losses.unstack(sort=False).fillna("").reset_index()

    def steps(self) -> pd.DataFrame:
        frame = self.read("steps")
        names = frame["agent"].str.replace(r"\(.*", "", regex=True)
        taken = frame["steps"].map(lambda steps: "" if pd.isna(steps) else f"{steps:,.0f}")
        results = [f"{x.measure} {x.mean:.0f} ± {x.stderr:.0f}" for x in frame.itertuples()]
        columns = (
            frame["instance"],
            names,
            taken,
            results,
            frame["fit_seconds"].map("{:.0f}".format),
        )
        return pd.DataFrame(
            dict(zip(("instance", "agent", "steps", "result", "fit (s)"), columns, strict=True))
        )

    def test_beds(self) -> pd.DataFrame:
        frame, rows = self.read("test-beds").query("agent == 'adaptive'"), []
        for group in ("perishables", "lost-sales"):
            for exact, cells in frame[frame["instance"].isin(GROUPS[group])].groupby(
                "solved_exactly"
            ):
                gaps = cells["gap_to_published"]
                rows.append(
                    {
                        "group": group,
                        "path": "exact" if exact else "approximate",
                        "instances": len(cells),
                        "mean gap (%)": f"{gaps.mean():+.2f}",
                        "worst gap (%)": _gap(cells.loc[[gaps.idxmax()]], "gap_to_published"),
                        "fit (s)": _span(cells["fit_seconds"], ".0f"),
                    }
                )
        return pd.DataFrame(rows)

    def build(self, name: str) -> str:
        builder: Callable[[], pd.DataFrame] | None = getattr(self, name.replace("-", "_"), None)
        if name in _FAMILIES:
            return markdown(self.family(name))
        return markdown(builder() if builder else self.read(name))


def filled(page: str, tables: Tables) -> str:
    return _MARKED.sub(lambda found: f"{found[1]}{tables.build(found[2])}\n{found[3]}", page)


def pages(docs: Path) -> list[Path]:
    return [docs.parent / "README.md", *sorted(docs.glob("*.md"))]


if __name__ == "__main__":
    docs = Path(sys.argv[1] if len(sys.argv) > 1 else "docs").resolve()
    for path in pages(docs):
        write_text(path, filled(path.read_text(encoding="utf-8"), Tables(docs / "results")))
