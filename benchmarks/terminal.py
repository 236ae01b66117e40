"""Tables for the terminal and for Markdown."""

import sys

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def print_table(frame: pd.DataFrame, text_columns: int = 2) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(frame.columns):
        table.add_column(
            Text(column), "", justify="left" if index < text_columns else "right", overflow="fold"
        )
    for row in frame.values:
        table.add_row(*(Text(str(entry)) for entry in row))
    # A pipe has no width to fit, and a wrapped row is hard to search.
    Console(width=None if sys.stdout.isatty() else 400).print(table)


def markdown(frame: pd.DataFrame) -> str:
    rows = [list(frame.columns), ["---"] + ["---:"] * (frame.shape[1] - 1), *frame.values.tolist()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)
