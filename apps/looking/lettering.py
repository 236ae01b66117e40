"""Write a user's names into a figure as plain text. Matplotlib reads `$...$` as mathematics."""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LINE = 28
_MOST_LINES = 3
# About so many characters of a caption fit in an inch, and a line of it is so many inches high.
_CAPTION_DENSITY = 15
_CAPTION_LINE = 0.16
_MOST_TICK_LABELS = 20
_LINE_STYLES = ("-", "--", ":", "-.")


def line_style(number: int) -> str:
    """Dashes keep a policy's line from hiding that of another which acts alike."""
    return _LINE_STYLES[number % len(_LINE_STYLES)]


def wrapped(name: Any, width: int = _LINE) -> str:
    return textwrap.fill(str(name), width, max_lines=_MOST_LINES, placeholder=" ...")


def label_ticks(axis: Any, labels: dict[float, str], **style: Any) -> None:
    if 0 < len(labels) <= _MOST_TICK_LABELS:
        # Ticks are made afresh when a figure is drawn, so their text itself must be harmless.
        texts = [wrapped(label, _LINE // 2).replace("$", r"\$") for label in labels.values()]
        axis.set_ticks(list(labels), texts, usetex=False, **style)


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def add_legend(figure: Any, handles: Sequence[Any], names: Sequence[Any]) -> None:
    # A label that begins with an underscore would be left out, so the names are put in afterwards.
    columns = min(len(names), max(int(figure.get_figwidth() / 2), 1))
    legend = figure.legend(
        handles, ["name"] * len(names), loc="outside upper center", ncols=columns, frameon=False
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=wrapped(name), **PLAIN)


def add_caption(figure: Any, notes: Sequence[str]) -> None:
    """Each note starts a line. A long one is broken at its commas, so "x = 1" stays together."""
    width = int(_CAPTION_DENSITY * figure.get_figwidth())
    lines = list[str]()
    for note in notes:
        lines.append("")
        for phrase in re.split("(?<=, )", note):
            if lines[-1] and len(lines[-1] + phrase) > width:
                lines.append("")
            lines[-1] += phrase
    if lines:
        text = "\n".join(textwrap.fill(line, width) for line in lines)
        figure.set_figheight(figure.get_figheight() + _CAPTION_LINE * (text.count("\n") + 1))
        figure.supxlabel(text, fontsize="small", color="0.25", **PLAIN)


def space_out(figure: Any) -> None:
    """Leave room between panels, so that each label plainly belongs to one."""
    figure.set_layout_engine("constrained", wspace=0.06, hspace=0.04, w_pad=0.08, h_pad=0.06)
