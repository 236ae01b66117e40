"""Draw a `PolicyMap`, as curves over one entry of the state or as colours over two."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize

from falp.apps.looking.lettering import (
    PLAIN,
    add_caption,
    add_legend,
    label_ticks,
    line_style,
    space_out,
    whole_ticks,
    wrapped,
)
from falp.apps.looking.policy_map import PolicyMap, Quantity, Surface
from falp.apps.looking.trials import UNNAMED

# A panel takes so many inches.
_WIDTH = 4.0
_HEIGHT = 2.8
_MOST_MARKERS = 70
# Up to so many whole numbers get a shade each.
_MOST_SHADES = 30
_MARKERS = "osD^v"


def draw_policies(figure: Any, shown: PolicyMap) -> None:
    space_out(figure)
    if len(shown.axis_names) == 1:
        _draw_curves(figure, shown)
    else:
        _draw_planes(figure, shown)
    add_caption(figure, shown.caption)


def _panel_for_each(figure: Any, count: int) -> list[Any]:
    columns = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure.set_size_inches(_WIDTH * columns, _HEIGHT * rows)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _is_whole(points: Any) -> bool:
    return bool((points == np.rint(points)).all())


def _draw_curves(figure: Any, shown: PolicyMap) -> None:
    panels = _panel_for_each(figure, len(shown.quantities))
    for axes, quantity in zip(panels, shown.quantities, strict=True):
        for name, surface in quantity.surfaces.items():
            style = _curve_style(shown.policies.index(name), quantity, surface)
            axes.plot(surface.points[0], surface.heights, **style)
        if _is_whole(surface.points[0]):
            whole_ticks(axes.xaxis)
        if quantity.is_whole:
            whole_ticks(axes.yaxis)
        label_ticks(axes.xaxis, shown.tick_labels, rotation=45, ha="right")
        label_ticks(axes.yaxis, quantity.labels)
        axes.set_xlabel(wrapped(shown.axis_names[0]), **PLAIN)
        axes.set_ylabel(wrapped(quantity.name), **PLAIN)
        axes.grid(alpha=0.3)
    if shown.policies != [UNNAMED]:
        add_legend(figure, panels[0].lines, shown.policies)


def _curve_style(number: int, quantity: Quantity, surface: Surface) -> dict[str, Any]:
    """Policies often agree, so each has a style through which the others can be seen."""
    style: dict[str, Any] = {"color": f"C{number}"}
    style["linestyle"] = line_style(number)
    if quantity.is_whole:
        style["drawstyle"] = "steps-mid"
    if len(surface.heights) <= _MOST_MARKERS or np.isnan(surface.heights).mean() > 0.5:
        style |= {"marker": _MARKERS[number % len(_MARKERS)], "markersize": 4, "linewidth": 1}
        style["fillstyle"] = "none" if number else "full"
        # A line would suggest that there is something between one named action and the next.
        if quantity.labels:
            style |= {"linestyle": "", "markersize": 6}
    return style


def _draw_planes(figure: Any, shown: PolicyMap) -> None:
    """Several policies get a column each, and share a scale of colours along each row."""
    count = len(shown.policies)
    if count == 1:
        groups = [[axes] for axes in _panel_for_each(figure, len(shown.quantities))]
    else:
        figure.set_size_inches((_WIDTH - 0.9) * count + 0.9, _HEIGHT * len(shown.quantities))
        groups = figure.subplots(len(shown.quantities), count, squeeze=False).tolist()
    for panels, quantity in zip(groups, shown.quantities, strict=True):
        colours = _colours(quantity)
        for axes, name in zip(panels, shown.policies, strict=True):
            if name not in quantity.surfaces:
                axes.set_axis_off()
                axes.text(0.5, 0.5, "no value function", ha="center", color="0.4")
                continue
            surface = quantity.surfaces[name]
            # A mesh of vector cells shows seams in a PDF, and makes it slow to open.
            edges = map(_edges, surface.points)
            mesh = axes.pcolormesh(*edges, surface.heights.T, rasterized=True, **colours)
            _label_plane(axes, shown, name)
        bar = figure.colorbar(mesh, ax=panels)
        bar.minorticks_off()
        if quantity.is_whole and not quantity.labels:
            whole_ticks(bar.ax.yaxis)
        label_ticks(bar.ax.yaxis, quantity.labels)
        is_named = quantity.name in quantity.labels.values()
        bar.set_label("action" if is_named else wrapped(quantity.name), **PLAIN)


def _edges(points: Any) -> Any:
    """The sides of the cells around these points. Matplotlib would give a lone one no width."""
    halves = np.diff(points) / 2 if len(points) > 1 else np.array([0.5])
    return np.append(points[0] - halves[0], points + np.append(halves, halves[-1])[: len(points)])


def _label_plane(axes: Any, shown: PolicyMap, name: Any) -> None:
    # The action is drawn at every point, though the value may be drawn at fewer.
    points = shown.quantities[0].surfaces[name].points
    for axis, values, label in zip((axes.xaxis, axes.yaxis), points, shown.axis_names, strict=True):
        axis.set_label_text(wrapped(label), **PLAIN)
        if _is_whole(values):
            whole_ticks(axis)
    if name is not UNNAMED:
        axes.set_title(wrapped(name), fontsize="medium", **PLAIN)


def _colours(quantity: Quantity) -> dict[str, Any]:
    if quantity.labels:
        levels = np.array(sorted(quantity.labels))
        palette = ["0.85", "C0"] if len(levels) == 2 else [f"C{n}" for n in range(len(levels))]
        edges = np.append(levels - 0.5, levels[-1] + 0.5)
        return {"cmap": ListedColormap(palette), "norm": BoundaryNorm(edges, len(levels))}
    heights = np.concatenate([each.heights.ravel() for each in quantity.surfaces.values()])
    low, high = np.nanmin(heights), np.nanmax(heights)
    # Neither scale of colours comes near white, which stands for no decision.
    shades = colormaps["viridis" if quantity.is_action else "cividis"]
    if quantity.is_whole and high - low < _MOST_SHADES:
        count = round(high - low) + 1
        return {"cmap": shades.resampled(count), "norm": Normalize(low - 0.5, high + 0.5)}
    return {"cmap": shades, "norm": Normalize(low, high)}
