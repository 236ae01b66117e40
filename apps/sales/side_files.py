"""The files beside the sales: each product's stock or terms, and marks on some of its days."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from falp.apps.sales.cells import read_rows
from falp.apps.sales.contents import kind_of
from falp.apps.sales.entries import entries_of
from falp.apps.sales.layout import table_in
from falp.apps.sales.reading import naming
from falp.apps.sales.roles import Roles
from falp.apps.sales.spellings import days_in, decimal_mark, number_from, readings
from falp.apps.sales.words import is_product, means
from falp.utils import checks

_NO_LIFETIME = ("none", "never", "inf")
EVERY_PRODUCT = ""  # the name under which a file with only dates lists them


def read_stock(path: Path, encoding: str | None, decimal: str | None) -> dict[str, list[float]]:
    """After each product's name come its stock by age and its open orders. A header is optional."""
    rows = read_rows(path, encoding)
    rows = rows.loc[rows.iloc[:, 1:].map(readings).astype(bool).any(axis=1).idxmax() :]
    if means(rows.iat[0, 0], "product", "title", "code"):
        rows = rows.iloc[1:]
    with naming(path):
        mark = decimal or decimal_mark(list(rows.iloc[:, 1:].to_numpy().flat))
        stock = {}
        for line, product, cells in _by_product(rows):
            count = max((place for place, cell in enumerate(cells, start=1) if cell), default=0)
            stock[product] = [number_from(cell or "0", mark, line) for cell in cells[:count]]
        return stock


def read_terms(
    path: Path, names: Sequence[str], encoding: str | None, decimal: str | None
) -> dict[str, dict[str, Any]]:
    """A header names the terms. A blank cell leaves that term to the flags."""
    rows = read_rows(path, encoding)
    rows = rows[(rows.iloc[:, 1:] != "").any(axis=1)]
    with naming(path):
        if rows.empty:
            raise ValueError("there is only one column; give the product, and then its terms")
        spelled = [re.sub("[ -]", "_", cell.lower().lstrip("-")) for cell in rows.iloc[0, 1:]]
        columns = [name and checks.choice("column", name, names) for name in spelled]
        mark = decimal or decimal_mark(list(rows.iloc[1:, 1:].to_numpy().flat))
        return {
            product: {
                name: None if cell.lower() in _NO_LIFETIME else number_from(cell, mark, line)
                for name, cell in zip(columns, cells, strict=True)
                if name and cell
            }
            for line, product, cells in _by_product(rows.iloc[1:])
        }


def _by_product(rows: pd.DataFrame) -> Iterator[tuple[int, str, list[str]]]:
    for line, product in rows[0][rows[0].str.casefold().duplicated()].items():
        raise ValueError(f"line {line} repeats the product {product!r}; keep one")
    return ((line, product, cells) for line, product, *cells in rows.itertuples())


def read_marks(
    path: Path, flags: bool, dayfirst: bool | None, decimal: str | None, encoding: str | None
) -> dict[str, pd.Series]:
    """Each product's figures by date. A day with no row, or a blank, is not marked.

    The file has a column for each product, or rows of date, product and figure. For `flags` the
    figure may be a word such as yes, or be left out, and a file may have only dates.
    """
    rows = read_rows(path, encoding)
    if len(rows) == 1 and not any(map(days_in, rows.iloc[0])):
        return {}  # only a header, so there is nothing to mark yet
    with naming(path):
        table = table_in(rows, dayfirst)
        words = set(filter(str.isalpha, table.columns.to_numpy().flat)) if flags else set()
        answers = {w: str(int(means(w, "yes"))) for w in words if means(w, "yes", "no")}
        columns = table.columns.map(lambda cell: answers.get(cell, cell))
        if flags and columns.empty:
            columns = columns.assign(**{EVERY_PRODUCT: "1"})
        labels = [n for n in columns if kind_of(columns[n]) != "number" or is_product(n)]
        label = max(labels, key=is_product, default=None)
        figures = [name for name in columns if name not in labels]
        if label and len(figures) not in ((0, 1) if flags else (1,)):
            raise ValueError("give a column for each product, or rows of date, product and figure")
        entries = entries_of(table._replace(columns=columns), Roles(label, figures), decimal, None)
    by_day = entries.dropna().groupby(["product", "date"])["quantity"].sum()
    return {str(name): days.droplevel(0) for name, days in by_day.groupby(level=0)}
