"""Find the table in a file's rows: its header, its dates and its other columns."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

from falp.envs.core import Array, checks
from falp.sales.cells import Row
from falp.sales.roles import is_product, sale_date
from falp.sales.spellings import WEEKDAY, DateParts, date_parts, dates_from, is_number

_TOTAL = re.compile(
    r"((grand|sub|daily|weekly|monthly)[ -]?)?(totals?|sum|summe|gesamt):?", re.IGNORECASE
)

_DATE = re.compile(r"date|day|datum|tag|fecha", re.IGNORECASE)
_PERIOD = re.compile(
    r"\d{4}[-/ ]?(w|q|m|kw)? ?\d\d?|(week|wk|w|kw|q) ?\d\d?([-/ ,]+\d{2,4})?|\d\d?[-/.]\d{4}"
    r"|(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*([-/ .']+\d{2,4})?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"(in )?(units?|pcs?|pieces?|each|ea|qty|stk|stück|k?g|lbs?|oz|m?l|lit(re|er)s?|loaves|packs?"
    r"|box(es)?|cases?|bottles?|portions?|dozen|eur|usd|gbp|text|[%$€£#-])\.?",
    re.IGNORECASE,
)
_ONLY_A_HEADER = "there is only a header, and no sales under it; export the rows too"
_TOP = 500  # rows in which the layout is looked for


class Table(NamedTuple):
    dates: list[datetime.date]
    lines: list[int]
    columns: dict[str, Sequence[str]]  # by name, without the dates
    dates_name: str
    left_out: list[str]  # the rows and columns that are not part of it, in words
    void: Array | None = None  # a flag for each line that was voided or cancelled


def table_in(rows: list[Row], dayfirst: bool | None, date: str | None = None) -> Table:
    """Titles, notes, totals and repeats of the header are left out."""
    if len(rows) == 1 and sum(date_parts(cell) is not None for cell in rows[0].cells) != 1:
        raise ValueError(_ONLY_A_HEADER)
    rows, left_out = _with_dates_down(rows)
    column, serials = _date_column(rows, date)
    start = _first_row(rows, column, serials)
    header, body = rows[start - 1], rows[start:]
    totals = set(filter(_TOTAL.fullmatch, {cell for row in body for cell in row.cells}))
    parts = {text: date_parts(text, serials) for text in {row.cells[column] for row in body}}
    dated, skipped = list[Row](), list[str]()
    for row in body:
        if parts[row.cells[column]] is not None and totals.isdisjoint(row.cells):
            dated.append(row)
        elif _is_remark(row, header, column, totals) or (row is rows[-1] and _sums_up(row, dated)):
            skipped.append(str(row.line))
        else:
            raise ValueError(
                f"line {row.line} has figures, but {row.cells[column]!r} is no date; correct it"
            )
    if not dated:
        raise ValueError("every line with a date is a total; give the sales of each day")
    left_out += [f"line(s) {checks.some_of(skipped)}, as totals or notes"] * bool(skipped)
    columns = dict[str, Sequence[str]]()
    for position, name in enumerate(header.cells):
        cells = [row.cells[position] for row in dated]
        if position == column or not (name or any(cells)):
            continue
        if not any(cells) or _is_bookkeeping(name, cells):
            left_out.append(f"column {name or position + 1}")
        elif not name or name.casefold() in map(str.casefold, columns):
            fault = f"repeats the name {name!r}" if name else "has figures but no name"
            raise ValueError(f"column {position + 1} {fault} in line {header.line}; name it")
        else:
            columns[name] = cells
    first_lines = {row.cells[column]: row.line for row in reversed(dated)}
    found = [cast(DateParts, parts[text]) for text in first_lines]
    days = dict(zip(first_lines, dates_from(found, [*first_lines.values()], dayfirst), strict=True))
    dates, lines = [days[row.cells[column]] for row in dated], [row.line for row in dated]
    return Table(dates, lines, columns, header.cells[column] or "the first column", left_out)


def _is_remark(row: Row, header: Row, column: int, totals: set[str]) -> bool:
    """A total, a repeated header, or a note. A name beside a blank date may be a sale."""
    if not totals.isdisjoint(row.cells) or row.cells == header.cells or _is_units(row, column):
        return True
    return not _has_figures(row, column) and bool(row.cells[0] or row.cells[column])


def _is_units(row: Row, column: int) -> bool:
    cells = [cell.strip("()[]") for i, cell in enumerate(row.cells) if cell and i != column]
    return bool(cells) and all(map(_UNIT.fullmatch, cells))


def _with_dates_down(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """If dates run across the top, a row for each, numbered by its column, and what that omits."""
    counts = [sum(date_parts(cell) is not None for cell in row.cells) for row in rows[:_TOP]]
    top = counts.index(max(counts))
    dated_below = sum(count > 0 for count in counts[top + 1 :]) > len(counts[top:]) / 2
    if max(counts) < 3 or dated_below or sum(map(bool, counts)) > len(counts) / 2 + 1:
        return rows, []
    columns = list(zip(*(row.cells for row in rows[top:] if any(row.cells[1:])), strict=True))
    first = next(i for i, cells in enumerate(columns) if date_parts(cells[0]))
    if not first:
        raise ValueError("the dates run across the top, but no column before them names products")
    names = next((i for i in range(first) if is_product(columns[i][0])), 0)
    left_out = [f"column {columns[i][0] or i + 1}" for i in range(first) if i != names]
    dated = [Row(number, cells) for number, cells in enumerate(columns, start=1)][first:]
    return [Row(names + 1, ("the top row", *columns[names][1:])), *dated], left_out


def _date_column(rows: list[Row], date: str | None) -> tuple[int, bool]:
    """Its position, and whether it holds a spreadsheet's serial numbers."""
    top, positions = rows[:_TOP], range(len(rows[0].cells))
    if date is not None:
        called = [any(row.cells[i].casefold() == date.casefold() for row in top) for i in positions]
        if not any(called):
            names = max(top[:20], key=lambda row: sum(map(bool, row.cells))).cells
            raise ValueError(f"date {date!r} is no column; choose from {checks.some_of(names)}")
    for serials in (False, True):
        named = [not serials or any(_DATE.search(r.cells[i]) for r in top[:20]) for i in positions]
        named = named if date is None else called
        counts = [
            named[i] and sum(date_parts(row.cells[i], serials) is not None for row in top)
            for i in positions
        ]
        if max(counts):
            found = [i for i in positions if counts[i] > max(counts) / 2]
            if len(found) == 1:
                return found[0], serials
            days = {tuple(date_parts(row.cells[i], serials) for row in rows) for i in found}
            if len(days) == 1:
                return found[0], serials
            header = rows[_first_row(rows, counts.index(max(counts)), serials) - 1]
            return found[sale_date([header.cells[i] for i in found])], serials
    if date is not None:
        raise ValueError(f"date is {date!r}, but that column holds no dates; choose another")
    if (
        sum(bool(_PERIOD.fullmatch(cell)) and not cell.isdigit() for r in top for cell in r.cells)
        > 2
    ):
        raise ValueError("the figures are weekly or monthly. Export the sales of each day instead.")
    if not any(is_number(cell) for row in top for cell in row.cells) and any(
        _DATE.search(cell) for row in rows[-2:] for cell in row.cells
    ):
        raise ValueError(_ONLY_A_HEADER)
    raise ValueError(
        "no column holds dates. Give a row for each day, with a date such as 2026-12-24 and a "
        "column for each product, or rows of date, product and quantity."
    )


def _first_row(rows: list[Row], column: int, serials: bool) -> int:
    """The position of the row after the header. A title may hold a date, but nothing beside it."""
    top = rows[:_TOP]
    dated = [date_parts(row.cells[column], serials) is not None for row in top]
    # The first days may have no figures, and a file with a row for each unit has none at all.
    candidates = [i for i in range(len(top)) if dated[i]]
    first = max(
        candidates, key=lambda i: (_has_figures(top[i], column), sum(map(bool, top[i].cells)) > 1)
    )
    for position in range(first - 1, -1, -1):
        row = rows[position]
        names = sum(map(bool, row.cells)) > bool(row.cells[column]) or len(row.cells) == 1
        # A product's name may be a number, but then the dates' column has a name too.
        undated = position > 0 and not row.cells[column] and _has_figures(row, column)
        above = sum(map(bool, rows[position - 1].cells)) if position else 0
        units = _is_units(row, column) and above >= max(sum(map(bool, row.cells)), 2)
        if names and not (dated[position] or undated or units):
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
    return bool(_TOTAL.fullmatch(name)) or all(map(WEEKDAY.fullmatch, set(cells)))
