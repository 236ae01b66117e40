"""Find the table in a file's rows: its header, its dates, and which columns hold what."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from falp.envs.core import checks
from falp.sales.cells import Row
from falp.sales.spellings import BLANKS, WEEKDAY, date_parts, dates_from, is_number

_TOTAL = re.compile(
    r"((grand|sub|daily|weekly|monthly)[ -]?)?(totals?|sum|summe|gesamt):?", re.IGNORECASE
)

_DATE = re.compile(r"date|day|datum|tag|fecha", re.IGNORECASE)
_PRODUCT = re.compile(
    r"product|item|sku|article|artikel|produ[ki]t|name|description", re.IGNORECASE
)
_QUANTITY = re.compile(r"quantity|qty|units|sold|sales|count|menge|anzahl|demand", re.IGNORECASE)
_NO_PRODUCT = re.compile(
    r"(^|[\W_])(temp(erature)?|rain(fall)?|humid(ity)?|price|revenue|turnover|cost|holiday|promo(tion)?"
    r"|discount|weekday|weekend|week|month|year|id|index|store|customers|stock|closed)([\W_]|$)",
    re.IGNORECASE,
)


class Table(NamedTuple):
    dates: list[datetime.date]
    lines: list[int]
    columns: dict[str, list[str]]  # by name, without the dates


def table_in(rows: list[Row], dayfirst: bool | None) -> Table:
    """Titles, notes, totals and repeats of the header are left out."""
    column, serials = _date_column(rows)
    start = _first_row(rows, column, serials)
    header = rows[start - 1]
    dated, parts = list[Row](), []
    for row in rows[start:]:
        if any(map(_TOTAL.fullmatch, row.cells)) or row.cells == header.cells:
            continue
        if (found := date_parts(row.cells[column], serials)) is not None:
            dated.append(row)
            parts.append(found)
        elif _has_figures(row, column) and not (row is rows[-1] and _sums_up(row, dated)):
            raise ValueError(
                f"line {row.line} has figures, but {row.cells[column]!r} is no date; correct it"
            )
    lines, columns = [row.line for row in dated], dict[str, list[str]]()
    for position, name in enumerate(header.cells):
        cells = [row.cells[position] for row in dated]
        if position != column and any(cells) and not _is_bookkeeping(name, cells):
            if not name or name.casefold() in map(str.casefold, columns):
                fault = f"repeats the name {name!r}" if name else "has figures but no name"
                raise ValueError(f"column {position + 1} {fault} in line {header.line}; name it")
            columns[name] = cells
    return Table(dates_from(parts, lines, dayfirst), lines, columns)


def roles(table: Table, chosen: Sequence[str] | None) -> tuple[str | None, list[str]]:
    """The column that names each row's product, if any, and the columns of quantities."""
    names = list(table.columns)
    if chosen is not None:
        spelled = {name.casefold(): name for name in names}
        names = [
            checks.choice("column", spelled.get(name.casefold(), name), names) for name in chosen
        ]
    texts = [name for name in names if not _is_numeric(table.columns[name])]
    repeats = len(set(table.dates)) < len(table.dates)
    labels = [
        name
        for name in names
        if _PRODUCT.search(name) and (name in texts or repeats) and not _QUANTITY.search(name)
    ]
    labels = labels or (texts if repeats or len(names) == 2 else [])
    if labels:
        figures = [name for name in names if name not in texts and name not in labels]
        figures = [name for name in figures if _QUANTITY.search(name)] or figures
        if len(labels) != 1 or len(figures) != 1:
            raise ValueError(
                f"it is unclear which of {', '.join(names)} are the product and the quantity. Pass "
                "--columns PRODUCT,QUANTITY (columns= in Python)."
            )
        return labels[0], figures
    doubtful = [
        name for name in names if name in texts or (chosen is None and _NO_PRODUCT.search(name))
    ]
    if doubtful or not names:
        raise ValueError(
            f"these columns may not be products: {', '.join(doubtful) or 'all'}. Name those that "
            f"are with --columns (columns= in Python), from: {', '.join(table.columns)}"
        )
    return None, names


def _date_column(rows: list[Row]) -> tuple[int, bool]:
    """Its position, and whether it holds a spreadsheet's serial numbers."""
    top = rows[:500]
    for serials in (False, True):
        counts = [
            sum(
                date_parts(row.cells[i], serials) is not None and _has_figures(row, i)
                for row in top
            )
            * (not serials or any(_DATE.search(row.cells[i]) for row in top[:20]))
            for i in range(len(top[0].cells))
        ]
        if max(counts):
            return counts.index(max(counts)), serials
    raise ValueError(
        "no column holds dates with figures beside them. Give a row for each day, with a date such "
        "as 2026-12-24 and a column for each product, or rows of date, product and quantity."
    )


def _first_row(rows: list[Row], column: int, serials: bool) -> int:
    """The position of the row after the header. The first days may have no figures."""
    dated = [date_parts(row.cells[column], serials) is not None for row in rows]
    first = next(i for i, row in enumerate(rows) if dated[i] and _has_figures(row, column))
    for position in range(first - 1, -1, -1):
        row = rows[position]
        names = sum(map(bool, row.cells)) > bool(row.cells[column])
        # A product's name may be a number, but then the dates' column has a name too.
        undated = position > 0 and not row.cells[column] and _has_figures(row, column)
        if names and not (dated[position] or undated):
            return position + 1
    raise ValueError(f"line {rows[first].line} holds sales, but no line above it names the columns")


def _has_figures(row: Row, column: int) -> bool:
    return any(is_number(cell) for position, cell in enumerate(row.cells) if position != column)


def _sums_up(row: Row, dated: list[Row]) -> bool:
    def total(cells: Iterable[str]) -> int:
        return sum(int(cell) for cell in cells if cell.isascii() and cell.isdigit())

    return all(
        total([cell]) == total(each.cells[i] for each in dated)
        for i, cell in enumerate(row.cells)
        if cell.isdigit()
    ) and any(cell.isdigit() for cell in row.cells)


def _is_bookkeeping(name: str, cells: list[str]) -> bool:
    """A row's total, its weekday, or a row number with no name."""
    counting = all(cell.isascii() and cell.isdigit() for cell in cells) and len(set(cells)) == len(
        cells
    )
    if counting and name.lower() in ("", "#", "unnamed: 0"):
        return True
    return bool(_TOTAL.fullmatch(name)) or all(map(WEEKDAY.fullmatch, cells))


def _is_numeric(cells: list[str]) -> bool:
    """Mostly numbers, so that a stray word is reported as a mistake in its line."""
    filled = [cell for cell in cells if cell.lower() not in BLANKS]
    return sum(map(is_number, filled)) >= 0.8 * len(filled)
