"""Draw the `Bands` of one policy or several, with a panel for each column."""

import math
from typing import Any

import numpy as np

from falp.apps.looking.bands import Bands
from falp.apps.looking.entries import assorted
from falp.apps.looking.lettering import (
    PLAIN,
    add_caption,
    add_legend,
    line_style,
    space_out,
    whole_ticks,
    wrapped,
)
from falp.apps.looking.trials import UNNAMED
from falp.envs.core import Array

# A panel takes so many inches.
_WIDTH = 3.4
_HEIGHT = 2.1
# So many characters fit along its side.
_LABEL_WIDTH = 22
# Unless the user chooses, so many entries of the state are shown, and as many of the action.
_OF_EACH_KIND = 4
# With more policies than this, the inner bands would hide each other.
_FEW_POLICIES = 2


def draw_paths(figure: Any, policies: dict[Any, Bands]) -> None:
    first = next(iter(policies.values()))
    names = _chosen(list(policies.values()))
    longest = max(len(bands.running) for bands in policies.values())
    some_end = any(len(b.running) < longest or b.running[-1] < 1 for b in policies.values())
    count = len(names) + some_end
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(_WIDTH * columns, 4.5), _HEIGHT * rows + 0.5)
    space_out(figure)
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for axes, name in zip(panels, names, strict=False):
        is_flag = all(name in bands.flags for bands in policies.values())
        for number, bands in enumerate(policies.values()):
            *quantiles, means = _summaries(bands, name)
            axes.plot(means, **_line(number), marker="o" * (len(means) == 1))
            if not is_flag:
                _draw_bands(axes, quantiles, f"C{number}", len(policies))
        axes.set_ylabel(wrapped(name, _LABEL_WIDTH) + "\n(mean)" * is_flag, **PLAIN)
    if some_end:
        for number, bands in enumerate(policies.values()):
            panels[-1].plot(100 * np.array(bands.running), **_line(number))
        panels[-1].set(ylabel="still running (%)", ylim=(0, 105))
    for axes in panels:
        axes.set(xlabel="time", xlim=(0, max(longest - 1, 1)))
        axes.grid(alpha=0.3)
        whole_ticks(axes.xaxis)
    if list(policies) != [UNNAMED]:
        add_legend(figure, panels[0].lines, list(policies))
    add_caption(figure, _caption(first, names, len(policies), some_end))


def _line(number: int) -> dict[str, Any]:
    return {"color": f"C{number}", "linewidth": 1.3, "linestyle": line_style(number)}


def _summaries(bands: Bands, name: str) -> Array:
    return np.array(bands.columns[name], dtype=float)


def _chosen(policies: list[Bands]) -> list[str]:
    """The columns that the user asked for, or else a few that tell the most."""
    kinds = policies[0].kinds
    if "asked" in kinds.values():
        return list(kinds)

    def varies(name: str) -> bool:
        values = np.hstack([_summaries(bands, name).ravel() for bands in policies])
        return not np.allclose(values, values[0], rtol=1e-9, atol=1e-9)

    names = []
    for kind in ("state", "action"):
        own = [name for name in kinds if kinds[name] == kind]
        names += assorted(list(filter(varies, own)) or own[:1], _OF_EACH_KIND)
    return [*names, "reward"]


def _draw_bands(axes: Any, quantiles: list[Array], colour: str, policies: int) -> None:
    lowest, lower, higher, highest = quantiles
    times = np.arange(len(lowest))
    style = {"color": colour, "linewidth": 0, "alpha": 0.16 if policies <= _FEW_POLICIES else 0.08}
    axes.fill_between(times, lowest, highest, **style)
    if policies <= _FEW_POLICIES:
        axes.fill_between(times, lower, higher, **style)


def _caption(bands: Bands, names: list[str], policies: int, some_end: bool) -> list[str]:
    paths = f"{bands.episodes:,} path{'s' * (bands.episodes > 1)}"
    paths += ", while they run" * some_end
    shares = "50% and 80%" if policies <= _FEW_POLICIES else "80%"
    notes = [f"Lines are means of {paths}, and bands hold the middle {shares}."]
    if bands.is_partial or any(
        np.ptp(_summaries(bands, name)) for name in bands.columns.keys() - names
    ):
        notes.append("Some entries of the state or the action are not shown.")
    return notes
