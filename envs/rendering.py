"""Text and picture frames: a state as labelled bars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from falp.envs.core import Array
from falp.envs.inventory.model import InventoryModel
from falp.envs.option.model import OptionModel


def draw_inventory(model: InventoryModel, state: Array, render_mode: str) -> str | Array:
    shelf = min(model.ages, model.stock_entries)  # with no lead time, the newest age is yet to come
    labels = [f"expires in {age + 1}" for age in range(shelf)] if model.lifetime else ["in stock"]
    labels += [f"arrives in {wait}" for wait in range(1, model.lead_time)]
    day, stock = int(model.day_of(state[None])[0]), state[: model.stock_entries]
    title = f"on hand {stock[:shelf].sum():.4g}, position {stock.sum():.4g}"
    title += "" if model.demand_cycle is None else f", day {day}"
    limits = (model.state_rows.low[0], max(model.max_order, stock[0]))
    lines = {"mean demand": model.days[day].mean}
    return frame(Bars(title, labels, stock, limits, lines), render_mode)


def draw_option(model: OptionModel, state: Array, render_mode: str) -> str | Array:
    prices, rows = state[:-2], state[None]
    status = "knocked out" if model.is_terminal(rows)[0] else f"payoff {model.payoffs(rows)[0]:.4g}"
    title = f"date {state[-1]:.0f} of {model.exercise_dates}, {status}"
    labels = [f"asset {index + 1}" for index in range(model.n_assets)]
    lines = {"strike": model.strike} | ({} if model.barrier is None else {"barrier": model.barrier})
    limits = (0.0, 1.1 * max(prices.max(), 2 * model.spot.max(), *lines.values()))
    return frame(Bars(title, labels, prices, limits, lines), render_mode)


class Bars(NamedTuple):
    title: str
    labels: Sequence[str]
    values: Array
    limits: tuple[float, float]
    lines: dict[str, float]


def frame(bars: Bars, render_mode: str) -> str | Array:
    return _text(bars) if render_mode == "ansi" else _picture(bars)


def _text(bars: Bars) -> str:
    unit = max(map(abs, bars.limits)) / 30
    rows = [
        f"{label:<14}{value:>10.4g} {('#' if value > 0 else '-') * round(abs(value) / unit)}"
        for label, value in zip(bars.labels, bars.values, strict=True)
    ]
    lines = ", ".join(f"{name} {value:.4g}" for name, value in bars.lines.items())
    return "\n".join([bars.title, *rows, lines]) + "\n"


def _picture(bars: Bars) -> Array:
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
