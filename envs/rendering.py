"""Text and picture frames: a state as labelled bars."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from falp.envs.checks import Array
from falp.envs.inventory import InventoryModel
from falp.envs.option import OptionModel


class _Bars(NamedTuple):
    title: str
    labels: Sequence[str]
    values: Array
    limits: tuple[float, float]
    lines: dict[str, float]


def draw_inventory(model: InventoryModel, state: Array, render_mode: str) -> Any:
    labels = [f"expires in {age + 1}" for age in range(model.lifetime)]
    labels += [f"arrives in {wait}" for wait in range(1, model.lead_time)]
    title = f"on hand {state[: model.lifetime].sum():.4g}, position {state.sum():.4g}"
    limits = (model.state_rows.low[0], model.max_order)
    lines = {"mean demand": model.demand.mean}
    return _frame(_Bars(title, labels, state, limits, lines), render_mode)


def draw_option(model: OptionModel, state: Array, render_mode: str) -> Any:
    prices, rows = state[:-2], state[None]
    status = "knocked out" if model.is_terminal(rows)[0] else f"payoff {model.payoffs(rows)[0]:.4g}"
    title = f"date {state[-1]:.0f} of {model.exercise_dates}, {status}"
    labels = [f"asset {index + 1}" for index in range(model.n_assets)]
    lines = {"strike": model.strike} | ({} if model.barrier is None else {"barrier": model.barrier})
    limits = (0.0, 1.1 * max(prices.max(), 2 * model.spot.max(), *lines.values()))
    return _frame(_Bars(title, labels, prices, limits, lines), render_mode)


def _frame(bars: _Bars, render_mode: str) -> Any:
    return _text(bars) if render_mode == "ansi" else _picture(bars)


def _text(bars: _Bars) -> str:
    unit = max(map(abs, bars.limits)) / 30
    rows = [
        f"{label:<14}{value:>10.4g} {('#' if value > 0 else '-') * round(abs(value) / unit)}"
        for label, value in zip(bars.labels, bars.values, strict=True)
    ]
    lines = ", ".join(f"{name} {value:.4g}" for name, value in bars.lines.items())
    return "\n".join([bars.title, *rows, lines]) + "\n"


def _picture(bars: _Bars) -> Array:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), dpi=80, layout="constrained")
    axes = figure.subplots()
    axes.barh(bars.labels, bars.values, color=np.where(bars.values < 0, "C3", "C0"))
    for index, (name, value) in enumerate(bars.lines.items()):
        axes.axvline(value, color=f"C{index + 1}", linestyle="--", label=name)
    axes.set(title=bars.title, xlim=bars.limits)
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()
