"""`falp.read_sales`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, compress
from typing import TYPE_CHECKING
from unicodedata import normalize

import numpy as np

from falp.envs.core import checks, notices
from falp.sales.cells import read_rows
from falp.sales.layout import Table, table_in
from falp.sales.roles import Roles, roles, summed_over, void_lines
from falp.sales.spellings import MERGED, decimal_mark, number_from, require_daily, stated_mark

if TYPE_CHECKING:
    import pandas as pd

_MAX_CELLS = 20_000_000
UNNAMED = "(no name)"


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
    date: str | None = None,
) -> "pd.DataFrame":
    """Read a file with a column for each product, or with rows of date, product and quantity.

    Dates may run down or across. The arguments after `path` are needed only if the file
    is ambiguous, and the error then says so.

    Args:
        path: A CSV, TSV, xlsx, xls or ods file of at most 50 MB.
        columns: The products' columns, or else the product's and the quantity's. The product's
            alone means that each row is one unit sold.
        dayfirst: Whether 01/02 is the first of February.
        decimal: "point" or "comma".
        missing: What a day with no figure was: "closed", which gives NaN, or "zero".
        returns: What to do with a negative quantity: "subtract" it from its day, or "ignore" it.
        encoding: Such as "cp1250". The default is what the file marks, UTF-8, or Windows-1252.
        sheet: Of a workbook with several.
        date: The column that dates a sale, if several hold dates.

    Returns:
        A DataFrame with a row for every day, in order, and a column for each product.
        `attrs["reading"]` says in words which columns were read as what, and what was left out.

    Raises:
        ValueError: If the file is ambiguous, too large or malformed, naming the line or the remedy.

    Examples:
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
    if not isinstance(date, str | None):
        raise ValueError(f"date must be the name of a column; got {date!r:.60}")
    rows = read_rows(path, encoding, sheet)
    with naming(path):
        table = table_in(rows, dayfirst, date)
        days = np.array(sorted(set(table.dates)), dtype="datetime64[D]").astype(int)
        require_daily(days, "the figures")
        repeats = len(days) < len(table.dates)
        parts = roles(table.columns, repeats, [columns] if isinstance(columns, str) else columns)
        table, remarks = _without_voids(table, parts)
        entries = entries_of(table, parts, decimal, returns)
        if summed := summed_over(table.columns, parts):
            remarks.append(f"Sales were summed over {checks.some_of(summed)}.")
        if parts.product and (blank := np.flatnonzero(entries["quantity"].isna())).size:
            cells = table.columns[parts.quantities[0]]
            if lines := [str(table.lines[i]) for i in blank.tolist() if cells[i] != MERGED]:
                remarks.append(f"There is no quantity in line(s) {checks.some_of(lines)}.")
        if parts.product is None and repeats:
            notices.warn(f"{path} has several rows for some dates, which were summed", stacklevel=2)
        frame = _by_day(entries, parts.product is not None, missing)
    if UNNAMED in frame:
        notices.warn(f"{path} has lines with no product, listed as {UNNAMED}", stacklevel=2)
    for remark in remarks:
        notices.warn(f"In {path}: {remark}", stacklevel=2)
    frame.attrs["reading"] = " ".join([_in_words(table, parts), *remarks])
    return frame


def _without_voids(table: Table, parts: Roles) -> tuple[Table, list[str]]:
    """With no quantity on the lines that are voided, and what to tell the user of that."""
    listed = parts.product is not None or len(set(table.dates)) < len(table.dates)
    if not (listed and (marks := void_lines(table.columns, parts))):
        return table, []
    void, columns = np.any(list(marks.values()), axis=0), table.columns
    figures = [cell for name in parts.quantities for cell in compress(columns[name], void)]
    if figures and all(cell.startswith(("-", "−", "(")) for cell in figures):
        return table, []  # each reverses a line that still stands, as a return does
    remark = (
        f"Left out {void.sum():,} line(s) that {checks.some_of(marks)} marks as void or cancelled."
    )
    return table._replace(void=void), [remark]


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {path}, {error}") from None


def _in_words(table: Table, parts: Roles) -> str:
    products = f"a product from each of {checks.some_of(parts.quantities)}"
    if parts.product is not None:
        quantities = (
            f"quantities from {parts.quantities[0]}" if parts.quantities else "one unit a row"
        )
        products = f"products from {parts.product}, and {quantities}"
    unused = [name for name in table.columns if name not in (parts.product, *parts.quantities)]
    left_out = [f"column {name}" for name in unused] + table.left_out
    rest = f" Left out: {'; '.join(left_out[:8])}{'; and more' * (len(left_out) > 8)}."
    return f"Read dates from {table.dates_name}, {products}." + rest * bool(left_out)


def entries_of(
    table: Table, parts: Roles, decimal: str | None, returns: str | None
) -> "pd.DataFrame":
    """A row of date, product and quantity for each figure."""
    import pandas as pd

    label, quantities = parts
    used = [cell for name in quantities for cell in table.columns[name]] or ["1"] * len(table.lines)
    copies = len(quantities) or 1
    every = (cell for cells in table.columns.values() for cell in set(cells))
    mark = stated_mark(decimal) or decimal_mark(every, set(used))
    lines = table.lines * copies
    first_lines = dict(zip(used[::-1], lines[::-1], strict=True))
    numbers = {text: number_from(text, mark, first_lines[text]) for text in dict.fromkeys(used)}
    amounts = np.array([numbers[text] for text in used])
    if table.void is not None:
        amounts[np.tile(table.void, copies)] = 0.0
    if returns is None and len(negative := np.flatnonzero(amounts < 0)):
        raise ValueError(
            f"line {lines[negative[0]]} has the quantity {amounts[negative[0]]:g}. If such "
            "figures are returns, pass --returns subtract or --returns ignore (returns= in "
            "Python)."
        )
    if label is None:
        products = [name for name in quantities for _ in table.lines]
    else:
        spellings = {"": UNNAMED}
        names: Iterator[str] = accumulate(
            table.columns[label], lambda above, own: above if own == MERGED else own
        )
        products = [spellings.setdefault(normalize("NFKC", n).casefold(), n) for n in names]
    amounts = np.maximum(amounts, 0.0) if returns == "ignore" else amounts
    codes, days = pd.factorize(np.array(table.dates, dtype=object))
    dates = pd.to_datetime(days)[np.tile(codes, copies)]
    return pd.DataFrame({"date": dates, "product": products, "quantity": amounts})


def _by_day(entries: "pd.DataFrame", listed: bool, missing: str | None) -> "pd.DataFrame":
    """If products are `listed` by row, one with no row on a day that has others sold nothing."""
    import pandas as pd

    first = entries["date"].min()
    last = entries["date"].max()
    products = entries["product"].unique()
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
