"""`falp.read_sales`."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from falp.envs.core import checks
from falp.sales.cells import read_rows
from falp.sales.layout import Table, roles, table_in
from falp.sales.spellings import decimal_mark, number_from

if TYPE_CHECKING:
    import pandas as pd

_MAX_CELLS = 20_000_000


def read_sales(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | None = None,
    returns: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read a file with a column for each product, or with rows of date, product and quantity.

    The arguments after `path` are needed only if the file is ambiguous, and the error then says so.

    Args:
        path: A CSV, TSV or xlsx file of at most 50 MB.
        columns: The products' columns, or else the product's and the quantity's.
        dayfirst: Whether 01/02 is the first of February.
        decimal: "point" or "comma".
        missing: What a day with no figure was: "closed", which gives NaN, or "zero".
        returns: What to do with a negative quantity: "subtract" it from its day, or "ignore" it.
        encoding: Such as "cp1250". The default is what the file marks, UTF-8, or Windows-1252.
        sheet: Of a workbook with several.

    Returns:
        A DataFrame with a row for every day, in order, and a column for each product.

    Raises:
        ValueError: If the file is ambiguous, too large or malformed, naming the line or the remedy.

    Example:
        >>> with open("sales.csv", "w") as file:
        ...     _ = file.write("Day;Item;Sold\\n30.11.2026;Rye;4\\n01.12.2026;Rye;2,5\\n")
        >>> falp.read_sales("sales.csv")["Rye"].tolist()
        [4.0, 2.5]
    """
    settings = {
        "decimal": ("point", "comma"),
        "missing": ("closed", "zero"),
        "returns": ("subtract", "ignore"),
    }
    decimal = {".": "point", ",": "comma"}.get(decimal or "", decimal)
    for (name, options), value in zip(settings.items(), (decimal, missing, returns), strict=True):
        if value is not None:
            checks.choice(name, value, options)
    dayfirst = None if dayfirst is None else checks.flag("dayfirst", dayfirst)
    rows = read_rows(path, encoding, sheet)
    try:
        table = table_in(rows, dayfirst)
        label, quantities = roles(table, [columns] if isinstance(columns, str) else columns)
        entries = _entries(table, label, quantities, decimal, returns)
        if label is None and len(set(table.dates)) < len(table.dates):
            warnings.warn(
                f"{path} has several rows for some dates, which were summed", stacklevel=2
            )
        return _by_day(entries, label is not None, missing)
    except ValueError as error:
        raise ValueError(f"In {path}, {error}") from None


def _entries(
    table: Table, label: str | None, quantities: list[str], decimal: str | None, returns: str | None
) -> "pd.DataFrame":
    """A row of date, product and quantity for each figure."""
    import pandas as pd

    used = [cell for name in quantities for cell in table.columns[name]]
    every = (cell for cells in table.columns.values() for cell in cells)
    mark = {"point": ".", "comma": ","}.get(decimal or "") or decimal_mark(every, set(used))
    lines = table.lines * len(quantities)
    first_lines = dict(zip(used[::-1], lines[::-1], strict=True))
    numbers = {text: number_from(text, mark, first_lines[text]) for text in dict.fromkeys(used)}
    amounts = np.array([numbers[text] for text in used])
    if returns is None and len(negative := np.flatnonzero(amounts < 0)):
        raise ValueError(
            f"line {lines[negative[0]]} has the quantity {amounts[negative[0]]:g}. If such "
            "figures are returns, pass --returns subtract or --returns ignore (returns= in "
            "Python)."
        )
    if label is None:
        products = [name for name in quantities for _ in table.lines]
    else:
        if "" in table.columns[label]:
            raise ValueError(f"line {table.lines[table.columns[label].index('')]} names no product")
        spellings: dict[str, str] = {}
        products = [spellings.setdefault(name.casefold(), name) for name in table.columns[label]]
    amounts = np.maximum(amounts, 0.0) if returns == "ignore" else amounts
    dates = pd.to_datetime(table.dates * len(quantities))
    return pd.DataFrame({"date": dates, "product": products, "quantity": amounts})


def _by_day(entries: "pd.DataFrame", listed: bool, missing: str | None) -> "pd.DataFrame":
    """If products are `listed` by row, one with no row on a day that has others sold nothing."""
    import pandas as pd

    first, last, products = (
        entries["date"].min(),
        entries["date"].max(),
        entries["product"].unique(),
    )
    if ((last - first).days + 1) * len(products) > _MAX_CELLS:
        raise ValueError(
            f"{len(products):,} products from {first:%Y-%m-%d} to {last:%Y-%m-%d} make more than "
            f"{_MAX_CELLS:,} figures. Correct the dates, or split the file."
        )
    sums = entries.groupby(["date", "product"], sort=False)["quantity"].sum(min_count=1)
    frame = sums.unstack(fill_value=0.0 if listed else np.nan).clip(lower=0)
    frame = frame.reindex(index=pd.date_range(first, last, name="date"), columns=products)
    gaps = frame.index[frame.isna().any(axis=1)]
    if len(gaps) and missing is None:
        raise ValueError(
            f"{len(gaps):,} day(s) have missing figures, first {gaps[0]:%A %Y-%m-%d}. Pass "
            "--missing closed if the shop was closed or nothing is known, or --missing zero if "
            "nothing was sold (missing= in Python)."
        )
    return (frame.fillna(0.0) if missing == "zero" else frame).rename_axis(columns=None)
