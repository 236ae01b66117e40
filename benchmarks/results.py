"""Cell records as a table: costs and prices for people, with gaps on common random numbers."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from falp.benchmarks.problems import is_cost, is_inventory, is_option, reference

Cells = list[dict[str, Any]]
_BASELINES = ("base-stock", "lsm", "rule")
_TO_OPTIMUM, _TO_REFERENCE, _TO_BASELINE, _TO_BOUND = (
    f"gap to {what} (%)" for what in ("whole-unit optimum", "reference", "baseline", "bound")
)
_NOTES = {
    _TO_BOUND: "No policy beats a proved bound, so a gap to one is the most that a policy loses.",
    _TO_OPTIMUM: "The whole-unit optimum orders whole units, so fractional orders can beat it.",
    _TO_REFERENCE: "The reference is an optimal policy, or a near-optimal one that can be beaten.",
    _TO_BASELINE: "The baseline is the field's usual rule, such as base-stock or LSM.",
}


def problem_name(record: dict[str, Any]) -> str:
    settings = record["settings"]
    changes = ", ".join(f"{name}={value}" for name, value in sorted(settings["overrides"].items()))
    return f"{settings['instance']} ({changes})" if changes else settings["instance"]


def by_problem(records: Cells) -> dict[str, Cells]:
    groups = defaultdict(list)
    for record in records:
        groups[problem_name(record)].append(record)
    return dict(groups)


def sign_of(record: dict[str, Any]) -> int:
    """What turns a return into the figure that people read: a cost, a price or itself."""
    return -1 if is_cost(record["settings"]["instance"]) else 1


def shortfall(mean: Any, target: float) -> Any:
    """How far a return is below a target, in percent of the target."""
    return 100 * (target - mean) / abs(target) if target else mean * math.nan


def best_bound(group: Cells) -> dict[str, Any] | None:
    """From the agent whose bounds are proved if any are, and tightest on average: its first."""
    bounds = defaultdict(list)
    for record in group:
        if "bound" in record:
            agent = record["settings"]["agent"]
            bounds[agent].append(record["bound"] | {"agent": agent})
    ranked = sorted(
        bounds.values(),
        key=lambda found: (not found[0]["guaranteed"], np.mean([b["value"] for b in found])),
    )
    return ranked[0][0] if ranked else None


def optimum(group: Cells) -> float | None:
    """The optimal return with whole-unit orders, from this run or the reference figures."""
    settings = group[0]["settings"]
    cost = None if settings["overrides"] else reference(settings["instance"]).get("optimal_cost")
    solved = [record["optimum"] for record in group if "optimum" in record]
    return solved[0] if solved else cost and -cost


def paired_stderr(record: dict[str, Any], other: dict[str, Any]) -> float | None:
    """Of the difference between two cells' means, if they ran on the same paths."""
    ours, theirs = record["settings"], other["settings"]
    if any(ours[key] != theirs[key] for key in ("episodes", "evaluation_seed")):
        return None
    differences = np.subtract(other["batch_means"], record["batch_means"])
    return float(differences.std(ddof=1) / math.sqrt(len(differences)))


def _paired_gap(record: dict[str, Any], group: Cells, agents: tuple[str, ...]) -> list[float]:
    """The gap to one of `agents` on the same paths, and its standard error."""
    for other in group:
        stderr = paired_stderr(record, other) if other["settings"]["agent"] in agents else None
        if stderr is not None and other["mean"]:
            return [shortfall(record["mean"], other["mean"]), 100 * stderr / abs(other["mean"])]
    return [math.nan, math.nan]


def controlled(record: dict[str, Any], group: Cells) -> tuple[float, float]:
    """The cell's mean return and its error, with a control variate where there is one.

    That is another policy on the same paths, whose return was also measured precisely on others.
    """
    estimates = [(record["mean"], record["stderr"])]
    for other in group:
        dual = other.get("bound", {}).get("details", {})
        precise = (
            [dual["policy_value"], dual["policy_stderr"]] if "gap" in dual else other.get("precise")
        )
        if precise and (stderr := paired_stderr(record, other)) is not None:
            estimates.append(
                (precise[0] + record["mean"] - other["mean"], math.hypot(precise[1], stderr))
            )
    return min(estimates, key=lambda estimate: estimate[1])


def _gap_to_bound(record: dict[str, Any], group: Cells) -> list[float]:
    if not (limit := best_bound(group)) or not 0 < abs(limit["value"]) < math.inf:
        return [math.nan, math.nan]
    dual = record.get("bound", {}).get("details", {})
    if "gap" in dual and limit["agent"] == record["settings"]["agent"]:
        gap, stderr = dual["gap"], dual["gap_stderr"]  # on the dual's own paths
    else:
        mean, stderr = controlled(record, group)
        gap, stderr = limit["value"] - mean, math.hypot(stderr, limit["stderr"])
    return [100 * each / abs(limit["value"]) for each in (gap, stderr)]


def _row(record: dict[str, Any], group: Cells) -> dict[str, Any]:
    settings, sign = record["settings"], sign_of(record)
    own, best = record.get("bound", {}), optimum(group)
    (mean, stderr), to_bound = controlled(record, group), _gap_to_bound(record, group)
    to_optimum = _paired_gap(record, group, ("exact", "optimal"))
    if math.isnan(to_optimum[0]) and best:
        to_optimum = [shortfall(record["mean"], best), 100 * record["stderr"] / abs(best)]
    known = (
        math.nan if settings["overrides"] else reference(settings["instance"]).get("best", math.nan)
    )
    to_baseline = _paired_gap(record, group, _BASELINES)
    to_reference = _paired_gap(record, group, ("reference",))
    return {
        "instance": problem_name(record),
        "agent": settings["agent"],
        "seed": settings["seed"],
        "measure": "cost" if sign < 0 else "price" if is_option(settings["instance"]) else "return",
        "mean": sign * record["mean"],
        "stderr": record["stderr"],
        "controlled_mean": sign * mean,
        "controlled_stderr": stderr,
        "fit_seconds": record["fit_seconds"],
        "gap_to_optimum": to_optimum[0],
        "gap_to_optimum_stderr": to_optimum[1],
        "gap_to_reference": to_reference[0],
        "gap_to_reference_stderr": to_reference[1],
        "gap_to_baseline": to_baseline[0],
        "gap_to_baseline_stderr": to_baseline[1],
        "gap_to_published": shortfall(record["mean"], -known),
        "gap_to_published_stderr": 100 * record["stderr"] / known,
        "solved_exactly": record.get("solved", False),
        "gap_to_bound": to_bound[0],
        "gap_to_bound_stderr": to_bound[1],
        "bound": sign * own.get("value", math.nan),
        "bound_stderr": own.get("stderr"),
        "bound_guaranteed": own.get("guaranteed"),
        "bound_seconds": own.get("seconds"),
        "optimum": sign * record.get("optimum", math.nan),
        "evaluation_seconds": record["evaluation_seconds"],
        "episodes": settings["episodes"],
        "steps": record.get("curve_steps", [settings["steps"]])[-1],
        "processor": record["processor"],
        "versions": versions_text(record["versions"]),
    }


def versions_text(versions: dict[str, str]) -> str:
    return "; ".join(f"{library}: {version}" for library, version in versions.items())


def results_frame(records: Cells) -> pd.DataFrame:
    """One row for each finished cell. Gaps are in percent, and positive means worse."""
    groups = by_problem(records).values()
    return pd.DataFrame([_row(record, group) for group in groups for record in group])


def pooled_error(stderrs: pd.Series, values: pd.Series) -> float:
    """The paths' error, which all seeds share, combined with the seeds' own scatter."""
    scatter = values.var() / len(values) if len(values) > 1 else 0.0
    return math.sqrt(stderrs.mean() ** 2 + scatter)


def with_error(values: pd.Series, stderrs: pd.Series, sign: str = "") -> str:
    if values.isna().all():
        return ""
    return f"{values.mean():{sign}.2f} ± {pooled_error(stderrs, values):.2f}"


def summary(frame: pd.DataFrame) -> pd.DataFrame:
    """One row of text for each instance and agent, averaged over seeds, without empty columns."""
    rows = []
    for (instance, agent), cells in frame.groupby(["instance", "agent"], sort=False):
        bounds, means = cells.dropna(subset="bound"), cells["controlled_mean"]
        # Fractional orders can beat the whole-unit optimum, so a proved bound takes its place.
        proved = frame.loc[frame["instance"] == instance, "bound_guaranteed"].eq(True).any()
        estimate = "" if bounds["bound_guaranteed"].all() else " (estimate)"
        to_optimum = "" if proved else gap_text(cells, "gap_to_optimum")
        name = str(instance).split(" (")[0]
        rows.append(
            {
                "instance": instance,
                "agent": agent,
                "seeds": str(len(cells)) if frame["seed"].nunique() > 1 else "",
                " or ".join(frame["measure"].unique()): f"{means.mean():.2f}",
                "std. error": f"{pooled_error(cells['controlled_stderr'], means):.2f}",
                "fit time (s)": f"{cells['fit_seconds'].mean():.1f}",
                _TO_OPTIMUM: to_optimum * is_inventory(name),
                "gap to optimum (%)": to_optimum * (not is_inventory(name)),
                _TO_REFERENCE: gap_text(cells, "gap_to_reference"),
                _TO_BASELINE: gap_text(cells, "gap_to_baseline"),
                "gap to published (%)": gap_text(cells, "gap_to_published"),
                "solved": "exactly" if cells["solved_exactly"].all() else "",
                _TO_BOUND: gap_text(cells, "gap_to_bound"),
                "bound": f"{bounds['bound'].mean():.2f}{estimate}" if len(bounds) else "",
            }
        )
    table = pd.DataFrame(rows)
    return table.loc[:, (table != "").any()]


def notes(table: pd.DataFrame) -> list[str]:
    """How to read a `summary`."""
    return [
        "All agents ran on the same paths. A positive gap is worse, and ± is one standard error.",
        *(note for column, note in _NOTES.items() if column in table),
        "PPO, SAC and DQN learn from steps. Ours use the model, unless they are given steps.",
    ]


def gap_text(cells: pd.DataFrame, column: str) -> str:
    return with_error(cells[column], cells[f"{column}_stderr"], "+")
