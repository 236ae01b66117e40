"""The files beside the sales: each product's stock or terms, and marks on some of its days."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from falp.envs.core import checks
from falp.sales.cells import Row, read_rows
from falp.sales.layout import table_in
from falp.sales.reading import entries_of, naming
from falp.sales.roles import Roles, is_numeric, is_product
from falp.sales.spellings import date_parts, decimal_mark, is_number, number_from, stated_mark

_NO_LIFETIME = ("none", "never", "inf")
EVERY_PRODUCT = ""  # the name under which a file with only dates lists them
_FLAGS = dict.fromkeys(("true", "yes", "y", "x"), "1") | dict.fromkeys(("false", "no", "n"), "0")


def read_stock(path: Path, encoding: str | None, decimal: str | None) -> dict[str, list[float]]:
    """After each product's name come its stock by age and its open orders. A header is optional."""
    rows = read_rows(path, encoding)
    rows = rows[next((i for i, row in enumerate(rows) if any(map(is_number, row.cells[1:]))), 0) :]
    if rows[0].cells[0].casefold() in ("product", "item", "name", "sku"):
        rows = rows[1:]
    with naming(path):
        mark = _mark(rows, decimal)
        stock = {}
        for name, row in _by_product(rows).items():
            cells = row.cells[1 : max(i for i, cell in enumerate(row.cells) if cell) + 1]
            stock[name] = [number_from(cell or "0", mark, row.line) for cell in cells]
        return stock


def read_terms(
    path: Path, names: Sequence[str], encoding: str | None, decimal: str | None
) -> dict[str, dict[str, Any]]:
    """A header names the terms. A blank cell leaves that term to the flags."""
    rows = [row for row in read_rows(path, encoding) if any(row.cells[1:])]
    with naming(path):
        if not rows:
            raise ValueError("there is only one column; give the product, and then its terms")
        header, *rows = rows
        spelled = [re.sub("[ -]", "_", cell.lower().lstrip("-")) for cell in header.cells[1:]]
        columns = [name and checks.choice("column", name, names) for name in spelled]
        mark = _mark(rows, decimal)
        return {
            product: {
                name: None if cell.lower() in _NO_LIFETIME else number_from(cell, mark, row.line)
                for name, cell in zip(columns, row.cells[1:], strict=True)
                if name and cell
            }
            for product, row in _by_product(rows).items()
        }


def _by_product(rows: list[Row]) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if found.setdefault(row.cells[0].casefold(), row) is not row:
            raise ValueError(f"line {row.line} repeats the product {row.cells[0]!r}; keep one")
    return {row.cells[0]: row for row in found.values()}


def _mark(rows: list[Row], decimal: str | None) -> str:
    cells = [cell for row in rows for cell in row.cells[1:] if is_number(cell)]
    return stated_mark(decimal) or decimal_mark(cells, cells)


def read_marks(
    path: Path, flags: bool, dayfirst: bool | None, decimal: str | None, encoding: str | None
) -> dict[str, pd.Series]:
    """Each product's figures by date. A day with no row, or a blank, is not marked.

    The file has a column for each product, or rows of date, product and figure. For `flags` the
    figure may be a word such as yes, or be left out, and a file may have only dates.
    """
    rows = read_rows(path, encoding)
    if not any(date_parts(cell, True) for row in rows for cell in row.cells) and len(rows) == 1:
        return {}  # only a header, so there is nothing to mark yet
    with naming(path):
        table = table_in(rows, dayfirst)
        columns = dict(table.columns)
        if flags:
            columns = {n: [_FLAGS.get(c.lower(), c) for c in cells] for n, cells in columns.items()}
            columns = columns or {EVERY_PRODUCT: ["1"] * len(table.dates)}
        labels = [name for name in columns if not is_numeric(columns[name]) or is_product(name)]
        label = next(filter(is_product, labels), labels[0]) if labels else None
        figures = [name for name in columns if name not in labels]
        if label and len(figures) not in ((0, 1) if flags else (1,)):
            raise ValueError("give a column for each product, or rows of date, product and figure")
        entries = entries_of(table._replace(columns=columns), Roles(label, figures), decimal, None)
    by_day = entries.dropna().groupby(["product", "date"])["quantity"].sum()
    return {str(name): days.droplevel(0) for name, days in by_day.groupby(level=0)}
