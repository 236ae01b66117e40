"""Find the table in a file's rows: its header, its dates, its products and its quantities.

A wrong guess gives a wrong order, so only a column's name or the user's word makes it a quantity.
"""

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, cast

from falp.envs.core import checks
from falp.sales.cells import Row
from falp.sales.spellings import BLANKS, WEEKDAY, DateParts, date_parts, dates_from, is_number
from falp.sales.workbook import UNCOMPUTED

_PRODUCT = re.compile(
    r"product|item|sku|article|artikel|produ[ki]t|name|description|barcode|\b(plu|ean|upc|gtin|code)\b"
)
# A quantity's name has one of these words, and no others than those that may go with them.
_QUANTITY = {"quantity", "qty", "units", "sold", "sales", "demand", "menge", "anzahl", "pieces"}
_QUALIFIERS = {"item", "items", "unit", "product", "total", "daily", "number", "of", "no", "pcs"}
_NO_PRODUCT = re.compile(
    r"\b(temp(erature)?|rain(fall)?|humid(ity)?|price|revenue|turnover|cost|holiday|promo(tion)?"
    r"|discount|weekday|weekend|week|month|year|id|index|store|customers|stock|closed|transaction"
    r"|receipt|invoice|ticket)\b"
)
_REMEDY = "(columns= in Python)"
_TOTAL = re.compile(
    r"((grand|sub|daily|weekly|monthly)[ -]?)?(totals?|sum|summe|gesamt):?", re.IGNORECASE
)

_DATE = re.compile(r"date|day|datum|tag|fecha", re.IGNORECASE)
_PERIOD = re.compile(
    r"\d{4}[-/ ]?(w|q|m|kw)? ?\d\d?|(week|wk|w|kw|q) ?\d\d?([-/ ,]+\d{2,4})?|\d\d?[-/.]\d{4}"
    r"|(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*([-/ .']+\d{2,4})?",
    re.IGNORECASE,
)
_TOP = 500  # rows in which the layout is looked for


class Roles(NamedTuple):
    product: str | None  # the column that names each row's product, unless each has its own column
    quantities: list[str]  # none if each row is one unit


def is_product(name: str) -> bool:
    return bool(_PRODUCT.search(_words(name))) and not _is_quantity(name)


def roles(
    columns: Mapping[str, Sequence[str]], repeats: bool, chosen: Sequence[str] | None
) -> Roles:
    """`repeats` says whether some date has several rows."""
    spelled = {name.casefold(): name for name in columns}
    wanted = list(columns) if chosen is None else [spelled.get(n.casefold(), n) for n in chosen]
    names = [checks.choice("column", name, columns) for name in wanted]
    for name in names:
        if UNCOMPUTED in columns[name]:
            raise ValueError(
                f"column {name} has formulas whose values were never stored. Open the workbook in "
                f"a spreadsheet and save it, or leave that column out with --columns {_REMEDY}."
            )
    texts = [name for name in names if not is_numeric(columns[name])]
    labels = [name for name in names if is_product(name) and (name in texts or repeats)]
    quantities = [name for name in names if name not in texts and _is_quantity(name)]
    if chosen is not None and len(names) == 1 and (texts or labels):
        return Roles(names[0], [])
    if chosen is not None and len(names) == 2 and len(texts) < 2:
        others = [name for name in names if name not in quantities] * (repeats and bool(quantities))
        if len(label := texts or (labels if len(labels) == 1 else others)) == 1:
            return Roles(label[0], [name for name in names if name != label[0]])
    labels = labels or (texts if repeats or len(names) == 2 else [])
    if labels and (texts or quantities or len(labels) < len(names)):
        if len(labels) == len(quantities) == 1:
            return Roles(labels[0], quantities)
        raise _unclear(names, labels)
    if repeats and quantities and len(names) > 1 and chosen is None:
        raise _unclear(names, [])
    doubtful = [
        n for n in names if n in texts or (chosen is None and _NO_PRODUCT.search(_words(n)))
    ]
    if doubtful or not names:
        raise ValueError(
            f"these columns may not be products: {checks.some_of(doubtful) or 'all'}. Name those "
            f"that are with --columns {_REMEDY}, from: {checks.some_of(columns)}"
        )
    return Roles(None, names)


def is_numeric(cells: Sequence[str]) -> bool:
    """Mostly numbers, so that a stray word is reported as a mistake in its line."""
    counts = {cell: count for cell, count in Counter(cells).items() if cell.lower() not in BLANKS}
    return sum(count for cell, count in counts.items() if is_number(cell)) >= 0.8 * sum(
        counts.values()
    )


def _unclear(names: list[str], labels: list[str]) -> ValueError:
    product = labels[0] if len(labels) == 1 else "PRODUCT"
    return ValueError(
        f"it is unclear which of {checks.some_of(names)} are the product and the quantity. Pass "
        f"--columns {product},QUANTITY or, if each row is one unit sold, --columns {product} "
        f"{_REMEDY}."
    )


def _is_quantity(name: str) -> bool:
    words = set(_words(name).split())
    return words == {"count"} or (bool(words & _QUANTITY) and words <= _QUANTITY | _QUALIFIERS)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


class Table(NamedTuple):
    dates: list[datetime.date]
    lines: list[int]
    columns: dict[str, Sequence[str]]  # by name, without the dates
    dates_name: str
    left_out: list[str]  # the rows and columns that are not part of it, in words


def table_in(rows: list[Row], dayfirst: bool | None) -> Table:
    """Titles, notes, totals and repeats of the header are left out."""
    rows, left_out = _with_dates_down(rows)
    column, serials = _date_column(rows)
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
    if not totals.isdisjoint(row.cells) or row.cells == header.cells:
        return True
    return not _has_figures(row, column) and bool(row.cells[0] or row.cells[column])


def _with_dates_down(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """If dates run across the top, a row for each, numbered by its column, and what that omits."""
    counts = [sum(date_parts(cell) is not None for cell in row.cells) for row in rows[:_TOP]]
    top = counts.index(max(counts))
    if max(counts) < 3 or sum(count > 0 for count in counts[top + 1 :]) > len(counts[top:]) / 2:
        return rows, []
    columns = list(zip(*(row.cells for row in rows[top:] if any(row.cells[1:])), strict=True))
    first = next(i for i, cells in enumerate(columns) if date_parts(cells[0]))
    if not first:
        raise ValueError("the dates run across the top, but no column before them names products")
    names = next((i for i in range(first) if is_product(columns[i][0])), 0)
    left_out = [f"column {columns[i][0] or i + 1}" for i in range(first) if i != names]
    dated = [Row(number, cells) for number, cells in enumerate(columns, start=1)][first:]
    return [Row(names + 1, ("the top row", *columns[names][1:])), *dated], left_out


def _date_column(rows: list[Row]) -> tuple[int, bool]:
    """Its position, and whether it holds a spreadsheet's serial numbers."""
    top, positions = rows[:_TOP], range(len(rows[0].cells))
    for serials in (False, True):
        named = [not serials or any(_DATE.search(r.cells[i]) for r in top[:20]) for i in positions]
        counts = [
            named[i] and sum(date_parts(row.cells[i], serials) is not None for row in top)
            for i in positions
        ]
        if max(counts):
            return counts.index(max(counts)), serials
    if (
        sum(bool(_PERIOD.fullmatch(cell)) and not cell.isdigit() for r in top for cell in r.cells)
        > 2
    ):
        raise ValueError("the figures are weekly or monthly. Export the sales of each day instead.")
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
    return bool(_TOTAL.fullmatch(name)) or all(map(WEEKDAY.fullmatch, set(cells)))
