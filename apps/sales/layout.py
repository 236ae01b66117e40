"""Find the table in a file's rows: its header, its dates and its other columns."""

import re
from typing import NamedTuple

import pandas as pd

from falp.apps.sales.spellings import day_comes_first, days_in, readings
from falp.apps.sales.words import consists_of, is_product, known, means, mentions, plain
from falp.utils import checks

_TOP = 500  # rows in which the layout is looked for


class Table(NamedTuple):
    """Its rows are indexed by their lines."""

    dates: pd.Series
    stamps: pd.Series  # the dates as they are written, with any times, under their column's name
    columns: pd.DataFrame  # the others
    left_out: list[str]  # the rows and columns that are not part of it, in words
    faults: dict[str, str]  # why a column cannot be used, which matters only if it is needed


def table_in(rows: pd.DataFrame, dayfirst: bool | None, date: str | None = None) -> Table:
    """Titles, notes, totals with no date and repeats of the header are left out."""
    rows, left_out = _with_dates_down(rows)
    header_line, column, serials = _header_and_dates(rows.head(_TOP), date)
    header = rows.loc[header_line].tolist()
    body = rows[rows.index > header_line]
    parts = body[column].map({text: days_in(text, serials) for text in set(body[column])}.get)
    dated = body[parts.notna()]
    for line, *cells in body[parts.isna()].itertuples():
        if not (_is_remark(cells, header, column) or _sums_up(body.loc[line:], dated)):
            fault = f"has figures or sales, but {cells[column]!r} is no date"
            raise ValueError(f"line {line} {fault}; correct it")
    skipped = rows.index.difference([*dated.index, header_line])
    left_out += [f"line {line} (a title, total or note)" for line in skipped]
    columns = dict[str, pd.Series]()
    faults, spellings = dict[str, str](), dict[str, str]()
    for position, cells in dated.drop(columns=column).items():
        if _is_bookkeeping(name := header[position], cells):
            left_out += [f"column {name}"] * bool(name)
            continue
        twin = spellings.get(name.casefold())
        spellings[name.casefold()] = twin or name
        if twin or not name:
            fault = f"repeats the name {name!r}" if name else "has figures but no name"
            name = f"{name} ({position + 1})".strip()
            faults[name] = faults[twin or name] = f"column {position + 1} {fault}; name it"
        columns[name] = cells
    parts = parts[dated.index]
    way = day_comes_first({days: line for line, days in parts.drop_duplicates().items()}, dayfirst)
    stamps = dated[column].rename(header[column] or "the first column")
    frame = pd.DataFrame(columns, dated.index, dtype=object)
    return Table(pd.to_datetime(parts.str[int(way)]), stamps, frame, left_out, faults)


def _with_dates_down(rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """If dates run across the top, a row for each, numbered by its column, and what that omits."""
    dated = rows.head(_TOP).map(days_in).notna()
    counts = dated.sum(axis=1)
    top = counts.idxmax()
    if counts[top] < 3 or (counts.loc[top:] > 0).sum() > len(counts.loc[top:]) / 2 + 1:
        return rows, []
    rows, first = rows[(rows.index >= top) & rows.iloc[:, 1:].any(axis=1)], dated.loc[top].idxmax()
    if not first:
        raise ValueError("the dates run across the top, but no column before them names products")
    names = next((i for i in range(first) if is_product(rows.at[top, i])), 0)
    left_out = [f"column {rows.at[top, i] or i + 1}" for i in range(first) if i != names]
    turned = rows[[names, *rows.columns[first:]]].T.set_axis(range(len(rows)), axis=1)
    turned.iat[0, 0] = "the top row"
    return turned.set_axis(turned.index + 1).loc[(turned != "").any(axis=1).tolist()], left_out


def _header_and_dates(top: pd.DataFrame, date: str | None) -> tuple[int, int, bool]:
    """The header's line, the dates' column, and whether it holds a spreadsheet's serial numbers."""
    parts = top.map(days_in)
    if serials := parts.count().max() <= min(1, len(top) - 3):  # a title may hold one date
        # The word for a date may be part of a longer one, as in Belegdatum.
        named = top.head(20).map(lambda c: c == date or any(w in plain(c) for w in known("date")))
        parts = top.loc[:, named.any()].map(days_in, serials=True)
    if not (counts := parts.count()).any():
        raise ValueError(
            "no column holds dates, or there is only a header. Weekly or monthly figures will not "
            "do. Give a row for each day, with a date such as 2026-12-24 and a column for each "
            "product, or rows of date, product and quantity."
        )
    line = _header_line(top, counts.idxmax(), parts[counts.idxmax()].notna())
    names = top.loc[line]
    if date is not None:
        spelled = {name.casefold(): position for position, name in names.items()}
        if (column := spelled.get(date.casefold())) is None:
            raise ValueError(f"date {date!r} is no column; choose from {checks.some_of(names)}")
        if not counts.get(column):
            raise ValueError(f"date is {date!r}, but that column holds no dates; choose another")
        return line, column, serials
    ranks = names[counts.index[counts > counts.max() / 2]].map(_date_rank)
    best = ranks.index[ranks == ranks.max()]
    if len({tuple(parts[column]) for column in best}) > 1:
        raise ValueError(
            f"the columns {checks.some_of(names[best])} all hold dates. Choose the date of the "
            "sale with --date (date= in Python)."
        )
    return line, best[0], serials


def _date_rank(name: str) -> int:
    """The date of a sale ranks first, then a time, a date of unknown meaning, and a payment's."""
    if mentions(name, "not_sale", "void", "refund"):
        return 0
    plainly = mentions(name, "date") and consists_of(name, "date", "time")
    return 3 if plainly or mentions(name, "sale") else 1 + means(name, "time")


def _header_line(top: pd.DataFrame, column: int, dated: pd.Series) -> int:
    filled = (top.drop(columns=column) != "").sum(axis=1)
    # A title may hold a date, but with fewer cells and figures beside it than sales have.
    weights = filled + top.drop(columns=column).map(readings).astype(bool).sum(axis=1)
    first = (dated & (weights >= 0.6 * weights[dated].median())).idxmax()
    above = filled[(top.index < first) & ~dated & ((filled > 0) | (top.shape[1] == 1))]
    if above.empty:
        raise ValueError(f"line {first} holds sales, but no line above it names the columns")
    # Sales with an unread date, and a row of units, lie under a header that is at least as full.
    full = {line: top.loc[line].tolist() for line in above.index[above >= above.iloc[-1]]}
    worded = [i for i, row in full.items() if not (_is_data(row, column) or _is_units(row, column))]
    return max(worded, default=min(full))


def _is_remark(cells: list[str], header: list[str], column: int) -> bool:
    """A total, a repeated header, or a note. A name beside a blank date may be a sale."""
    total = mentions(cells[column], "total") or any(means(cell, "total") for cell in cells)
    if total or cells == header or _is_units(cells, column):
        return True
    return not _is_data(cells, column) and bool(cells[0] or cells[column])


def _is_data(cells: list[str], column: int) -> bool:
    """It has figures, or most of its cells are filled beside something like a date."""
    others = [cell for position, cell in enumerate(cells) if cell and position != column]
    datelike = 2 * len(others) >= max(len(cells) - 1, 1) and re.search(r"\d", cells[column])
    return bool(datelike) or any(map(readings, others))


def _is_units(cells: list[str], column: int) -> bool:
    others = [cell for position, cell in enumerate(cells) if cell and position != column]
    return bool(others) and all(consists_of(cell, "unit") for cell in others)


def _sums_up(rest: pd.DataFrame, dated: pd.DataFrame) -> bool:
    """Whether only one row is left, whose whole numbers are the sums of their columns."""
    figures = {i: int(cell) for i, cell in rest.iloc[0].items() if cell.isdecimal()}
    sums = {i: sum(int(cell) for cell in dated[i] if cell.isdecimal()) for i in figures}
    return len(rest) == 1 and bool(figures) and figures == sums


def _is_bookkeeping(name: str, cells: pd.Series) -> bool:
    """An empty column, a row's total, its weekday, or a row number with no name."""
    if name.lower() in ("", "#", "unnamed: 0") and cells.is_unique and cells.str.isdecimal().all():
        return True
    return means(name, "total") or all(not cell or means(cell, "weekday") for cell in set(cells))
