"""Values as people type them, and tables and pictures as they read them."""

import argparse
import ast
import base64
import io
import re
import sys
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from falp.utils.files import write_text

Commands: TypeAlias = "argparse._SubParsersAction[Any]"


def parse_value(text: str) -> Any:
    """A number, a fraction, a list, true, false or none; anything else stays text."""
    words = {"true": True, "false": False, "none": None, "null": None}
    if (text := text.strip()).lower() in words:
        return words[text.lower()]
    if fraction := re.fullmatch(r"(\d+)/([1-9]\d*)", text):
        return int(fraction[1]) / int(fraction[2])
    try:
        value = ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text
    if isinstance(value, tuple):
        return list(value)
    return value if isinstance(value, int | float | str | list) else text


def print_table(frame: pd.DataFrame, text_columns: int = 2, piped_width: int = 400) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(frame.columns):
        table.add_column(
            Text(column), "", justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in frame.values:
        table.add_row(*(Text(str(entry)) for entry in row))
    # A pipe has no width to fit, and a wrapped row is hard to search.
    Console(width=None if sys.stdout.isatty() else piped_width).print(table)


def markdown(frame: pd.DataFrame) -> str:
    rows = [list(frame.columns), ["---"] + ["---:"] * (frame.shape[1] - 1), *frame.values.tolist()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def write_csv(frame: pd.DataFrame, path: Path, names: str = "agent") -> None:
    # A leading apostrophe stops spreadsheets from running a user's name as a formula.
    safe = frame.assign(**{names: frame[names].str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)})
    write_text(path, safe.to_csv(index=False, float_format="%.7g", lineterminator="\n"))


def data_url(figure: Any) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def say(message: str) -> None:
    """Report on standard error, which leaves standard output to the results."""
    print(message, file=sys.stderr, flush=True)
