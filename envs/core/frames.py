"""Text and picture frames: a state as labelled bars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from falp.envs.core.checks import Array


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
