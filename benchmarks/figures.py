"""The report's pictures."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from falp.benchmarks.results import Cells, best_bound, optimum, pooled_error, shortfall, sign_of
from falp.benchmarks.roster import SB3_AGENTS

_MAX_MAPS = 5


def _label(name: str) -> str:
    """A user's name as plain text: no mathematics, and no leading underscore to hide it."""
    return " " + textwrap.fill(name, 26).replace("$", r"\$")


def _first_seeds(group: Cells) -> dict[str, dict[str, Any]]:
    firsts: dict[str, dict[str, Any]] = {}
    for record in sorted(group, key=lambda record: record["settings"]["seed"]):
        firsts.setdefault(record["settings"]["agent"], record)
    return firsts


def _target(group: Cells) -> tuple[float, str]:
    """The most exact thing to measure gaps against."""
    if best := optimum(group):
        solved = [r["mean"] for r in group if r["settings"]["agent"] == "exact"]
        return (solved[0] if solved else best), "the optimum"
    if limit := best_bound(group):
        return limit["value"], "the bound" if limit["guaranteed"] else "the estimated bound"
    return max(record["mean"] for record in group), "the best policy here"


def comparison(group: Cells, rows: pd.DataFrame) -> Figure:
    """Intervals, quality against time, and progress by iteration or by steps, for one problem."""
    figure = Figure(figsize=(13, 3.9), layout="constrained")
    intervals, by_time, by_iteration = figure.subplots(1, 3)
    firsts = _first_seeds(group)
    colours = {agent: f"C{index}" for index, agent in enumerate(firsts)}
    _intervals(intervals, group, rows, colours)
    target, target_name = _target(group)
    learning = any(
        "curve_steps" in record and not agent.startswith(SB3_AGENTS)
        for agent, record in firsts.items()
    )
    for agent, record in firsts.items():
        seconds, means = np.array(record["curve"]).T
        gaps, steps_only = shortfall(means, target), agent.split("(")[0] in SB3_AGENTS
        style = {"color": colours[agent], "marker": "o", "markersize": 4, "label": _label(agent)}
        by_time.plot(
            np.maximum(seconds, 0.01), gaps, linestyle="--" if steps_only else "-", **style
        )
        if learning and "curve_steps" in record:
            by_iteration.plot(record["curve_steps"], sign_of(record) * means, **style)
        elif len(gaps) > 1 and not (steps_only or learning):
            by_iteration.plot(np.arange(1, len(gaps) + 1), gaps, **style)
    by_time.set(title="Quality against wall time", xlabel="fitting time (s)", xscale="log")
    if learning:
        measure = rows["measure"].iloc[0]
        by_iteration.set(title=f"{measure.capitalize()} against steps", xscale="log")
        by_iteration.set(xlabel="steps of the environment", ylabel=measure)
        by_iteration.grid(alpha=0.3)
    else:
        by_iteration.set(title="Gap by iteration", xlabel="iteration")
        by_iteration.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in [by_time] if learning else [by_time, by_iteration]:
        axes.set_yscale("symlog", linthresh=1)
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.set_ylabel(f"gap to {target_name} (%)")
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.grid(alpha=0.3)
    if len(by_iteration.lines) == 1 and not learning:
        by_iteration.text(
            0.5, 0.7, "no iterative agent", ha="center", transform=by_iteration.transAxes
        )
    figure.legend(*by_time.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def _intervals(axes: Any, group: Cells, rows: pd.DataFrame, colours: dict[str, str]) -> None:
    for position, (agent, colour) in enumerate(colours.items()):
        cells = rows[rows["agent"] == agent]
        error = 1.96 * pooled_error(cells["stderr"], cells["mean"])
        axes.errorbar(cells["mean"].mean(), position, xerr=error, fmt="o", color=colour, capsize=3)
    sign, limit, best = sign_of(group[0]), best_bound(group), optimum(group)
    if best:
        axes.axvline(sign * best, color="black", linewidth=1, label="optimum")
    if limit:
        name = "bound" if limit["guaranteed"] else "estimated bound"
        axes.axvline(sign * limit["value"], color="black", linestyle=":", label=name)
    if best or limit:
        axes.legend(fontsize="small")
    axes.set_yticks(range(len(colours)), [_label(agent) for agent in colours])
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(5))
    measure = rows["measure"].iloc[0]
    axes.set(title=f"{measure.capitalize()}, with 95% intervals", xlabel=measure)


def policies(group: Cells) -> Figure:
    """Each agent's ordering map or exercise region."""
    maps = {agent: record["policy_map"] for agent, record in _first_seeds(group).items()}
    columns = min(len(maps), _MAX_MAPS)
    lines = -(-len(maps) // columns)
    figure = Figure(figsize=(2.4 * columns + 1, 2.5 * lines + 0.3), layout="constrained")
    panels = figure.subplots(lines, columns, squeeze=False, sharex=True, sharey=True).ravel()
    top = max(float(np.max(each["actions"])) for each in maps.values()) or 1.0
    for axes, (agent, each) in zip(panels, maps.items(), strict=False):
        mesh = axes.pcolormesh(
            each["x"], each["y"], each["actions"], vmin=0, vmax=top, shading="nearest", cmap="Blues"
        )
        axes.set_title(_label(agent), fontsize="medium")
    for axes in panels[len(maps) :]:
        axes.set_visible(False)
    figure.supxlabel(each["x_label"], fontsize="medium")
    figure.supylabel(each["y_label"], fontsize="medium")
    figure.colorbar(mesh, ax=panels, label=each["action_label"])
    return figure
