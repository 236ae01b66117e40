"""The self-contained HTML report, and its pictures."""

import textwrap
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from falp.apps.looking.bands import Bands
from falp.apps.looking.path_figure import draw_paths
from falp.apps.text import data_url
from falp.benchmarks.results import (
    Cells,
    best_bound,
    by_problem,
    controlled,
    optimum,
    paired_stderr,
    pooled_error,
    problem_name,
    shortfall,
    sign_of,
    summary,
)
from falp.benchmarks.roster import SB3_AGENTS
from falp.utils.files import write_text

_PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}".replace("-", "−"))
_GAP_TICKS = [0.0, *(sign * 10.0**power for sign in (-1, 1) for power in range(-1, 7))]


def write_report(records: Cells, failures: Cells, frame: pd.DataFrame, path: Path) -> None:
    problems = []
    for name, group in by_problem(records).items():
        rows = frame[frame["instance"] == name]
        problems.append(
            {
                "name": name,
                "table": summary(rows).drop(columns="instance"),
                "comparison": data_url(comparison(group, rows)),
                "policies": _policies(group),
                "paths": _paths(group),
            }
        )
    template = (resources.files(__package__) / "report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        problems=problems,
        failures=[
            (problem_name(record), record["settings"], record["error"]) for record in failures
        ],
        machines=frame[["processor", "versions"]].drop_duplicates().values if records else [],
    )
    write_text(path, page)


def _label(name: str) -> str:
    """A user's name as plain text: no mathematics, and no leading underscore to hide it."""
    lines = textwrap.wrap(name.replace("(", " (").replace(",", ", "), 24, break_on_hyphens=False)
    return "\n".join(f" {line}" for line in lines).replace("$", r"\$")


def _first_seeds(group: Cells) -> dict[str, dict[str, Any]]:
    firsts: dict[str, dict[str, Any]] = {}
    for record in sorted(group, key=lambda record: record["settings"]["seed"]):
        firsts.setdefault(record["settings"]["agent"], record)
    return firsts


def _target(group: Cells) -> tuple[float, str]:
    """The most exact thing to measure gaps against."""
    limit, best = best_bound(group), optimum(group)
    if limit and limit["guaranteed"]:
        return limit["value"], "the bound"
    if best:
        solved = [controlled(r, group)[0] for r in group if r["settings"]["agent"] == "exact"]
        return (solved[0] if solved else best), "the best in whole units"
    if limit and np.isfinite(limit["value"]):
        return limit["value"], "the estimated bound"
    return max(controlled(record, group)[0] for record in group), "the best policy here"


def comparison(group: Cells, rows: pd.DataFrame) -> Figure:
    """Paired gaps, quality against time, and progress by iteration or by steps, for one problem."""
    firsts, (target, target_name) = _first_seeds(group), _target(group)
    figure = Figure(figsize=(13, max(4.2, 0.5 * len(firsts) + 1.5)), layout="constrained")
    paired, by_time, progress = figure.subplots(1, 3, gridspec_kw={"wspace": 0.06})
    colours = {agent: f"C{index}" for index, agent in enumerate(firsts)}
    _paired_gaps(paired, group, colours)
    learning = any(
        "curve_steps" in record and not agent.startswith(SB3_AGENTS)
        for agent, record in firsts.items()
    )
    for agent, record in firsts.items():
        seconds, means = np.array(record["curve"]).T
        means += controlled(record, group)[0] - record["mean"]
        gaps, steps_only = shortfall(means, target), agent.split("(")[0] in SB3_AGENTS
        style = {"color": colours[agent], "marker": "o", "markersize": 4, "label": _label(agent)}
        style["linestyle"] = "--" if steps_only else "-"
        by_time.plot(np.maximum(seconds, 0.01), gaps, **style)
        if learning and "curve_steps" in record:
            progress.plot(record["curve_steps"], sign_of(record) * means, **style)
        elif len(gaps) > 1 and not (steps_only or learning):
            progress.plot(np.arange(1, len(gaps) + 1), gaps, **style)
    by_time.set(title="Quality against wall time", xlabel="fitting time (s)")
    _log_x(by_time)
    _gap_y(by_time, target_name)
    if learning:
        measure = rows["measure"].iloc[0]
        progress.set(title=f"{measure.capitalize()} against steps", xlabel="steps", ylabel=measure)
        progress.grid(alpha=0.3)
        _log_x(progress)
    elif progress.lines:
        progress.set(title="Gap by iteration", xlabel="iteration")
        progress.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        _gap_y(progress, target_name)
    else:
        progress.set_visible(False)
    entries = by_time.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=min(len(firsts), 5), frameon=False)
    return figure


def _log_x(axes: Any) -> None:
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.set_xlim(min(low, high / 10), high)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high / low < 300 else (1,)))
    axes.xaxis.set(major_formatter=_PLAIN, minor_locator=NullLocator())


def _gap_y(axes: Any, target_name: str) -> None:
    """Linear near zero and logarithmic beyond, between round limits."""
    low, high = np.nan_to_num(axes.dataLim.intervaly, posinf=0, neginf=0)
    bottom = max((tick for tick in _GAP_TICKS if tick <= min(low, 0)), default=low)
    top = min((tick for tick in _GAP_TICKS if 1.1 * tick >= max(high, 0.1)), default=high)
    axes.set_yscale("symlog", linthresh=0.1, linscale=0.6)
    axes.set_yticks([tick for tick in _GAP_TICKS if bottom <= tick <= top])
    axes.set(ylim=(1.2 * bottom - 0.02, 1.2 * top), ylabel=f"gap to {target_name} (%)")
    axes.yaxis.set(major_formatter=_PLAIN, minor_locator=NullLocator())
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.grid(alpha=0.3)


def _paired_gaps(axes: Any, group: Cells, colours: dict[str, str]) -> None:
    """Path by path, which tells agents apart whose own intervals overlap."""
    cells = {agent: [r for r in group if r["settings"]["agent"] == agent] for agent in colours}
    means = {agent: pd.Series([r["mean"] for r in records]) for agent, records in cells.items()}
    leader = max(means, key=lambda agent: means[agent].mean())
    best, texts = means[leader].mean(), []
    for position, (agent, colour) in enumerate(colours.items()):
        errors = [paired_stderr(record, cells[leader][0]) for record in cells[agent]]
        stderr = pooled_error(pd.Series(errors, dtype=float), means[agent]) * (agent != leader)
        gap, error = shortfall(means[agent].mean(), best), 196 * stderr / (abs(best) or np.nan)
        axes.errorbar(gap, position, xerr=error, fmt="o", color=colour, capsize=3)
        texts.append("best" if agent == leader else f"{gap:+.2f} ± {error:.2f}")
    axes.set_yticks(range(len(colours)), [_label(agent) for agent in colours])
    axes.secondary_yaxis("right").set_yticks(range(len(colours)), texts, fontsize="small")
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.set(title="Paired gaps, with 95% intervals", xlabel="gap to the best policy here (%)")
    axes.set_ylim(len(colours) - 0.5, -0.5)


def _policies(group: Cells) -> dict[str, str]:
    """Each agent's picture from `plot_policy`, which its cell drew while it had the agent."""
    firsts = _first_seeds(group)
    return {
        agent: each["policy_picture"] for agent, each in firsts.items() if "policy_picture" in each
    }


def _paths(group: Cells) -> str | None:
    """All the agents in one picture, as `plot_paths` draws them."""
    firsts = _first_seeds(group)
    bands = {agent: Bands(**each["bands"]) for agent, each in firsts.items() if "bands" in each}
    if not bands:
        return None
    draw_paths(figure := Figure(), bands)
    return data_url(figure)
