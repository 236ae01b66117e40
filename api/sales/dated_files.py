"""Files that mark some days of some products: those that sold out, or the demand to expect."""

from pathlib import Path

import pandas as pd

from falp.sales.cells import read_rows
from falp.sales.layout import table_in
from falp.sales.reading import entries_of, naming
from falp.sales.roles import Roles, is_numeric, is_product
from falp.sales.spellings import date_parts

EVERY_PRODUCT = ""  # the name under which a file with only dates lists them
_FLAGS = dict.fromkeys(("true", "yes", "y", "x"), "1") | dict.fromkeys(("false", "no", "n"), "0")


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
