"""`falp.read_sales`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from falp.apps.sales.spellings import MARKS, MERGED, require_daily
from falp.utils import checks, notices

if TYPE_CHECKING:
    import pandas as pd

_RECEIPTS = 1.5  # rows a day, above which each is a receipt, whose blanks were not bought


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
        returns: For a refund or a negative quantity, "subtract" it from its day, or "ignore" it.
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
    # These load pandas, which `import falp` does not wait for.
    from falp.apps.sales import cells, entries, layout, lines, roles

    decimal = decimal and MARKS[checks.choice("decimal", decimal, MARKS)]
    missing = missing and checks.choice("missing", missing, ("closed", "zero"))
    returns = returns and checks.choice("returns", returns, ("subtract", "ignore"))
    dayfirst = None if dayfirst is None else checks.flag("dayfirst", dayfirst)
    if not isinstance(date, str | None):
        raise ValueError(f"date must be the name of a column; got {date!r:.60}")
    rows = cells.read_rows(path, encoding, sheet)
    with naming(path):
        table = layout.table_in(rows, dayfirst, date)
        days = table.dates.drop_duplicates().sort_values()
        require_daily(days.to_numpy("datetime64[D]").astype(int), "the figures")
        parts = roles.roles(table, [columns] if isinstance(columns, str) else columns)
        signs, remarks = lines.signs_of_lines(table, parts)
        sold = entries.entries_of(table, parts, decimal, returns, signs)
        blank = sold["quantity"].isna()
        if parts.product is not None and blank.any():
            unmerged = table.columns[parts.quantities[0]] != MERGED
            if where := checks.some_of(map(str, sold.index[blank & unmerged])):
                remarks.append(f"There is no quantity in line(s) {where}.")
        if parts.product is None and len(table.dates) > len(days):
            remarks.append("Some dates have several rows, which were summed.")
        if parts.product is None and len(table.dates) > _RECEIPTS * len(days):
            sold.loc[blank & sold["date"].isin(sold["date"][~blank]), "quantity"] = 0.0
        if lines.ends_unfinished(table):
            sold = sold[sold["date"] < days.max()]
            remarks.append(f"Left out {days.max():%Y-%m-%d}, which ends hours earlier than usual.")
        frame = entries.by_day(sold, parts.product is not None, missing)
    if totals := lines.sums_of_the_others(frame):
        frame = frame.drop(columns=totals)
        remarks.append(f"Left out {checks.some_of(totals)}, which is the total of the others.")
    if entries.UNNAMED in frame:
        remarks.append(f"Lines with no product are listed as {entries.UNNAMED}.")
    for remark in remarks:
        notices.warn(f"In {path}: {remark}", stacklevel=2)
    frame.attrs["reading"] = " ".join([parts.in_words(table), *remarks])
    return frame


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {path}, {error}") from None
