"""A CSV, TSV or xlsx file as rows of text, whatever its encoding and separator."""

import codecs
import csv
import datetime
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from falp.envs.core import checks

MAX_BYTES = 50_000_000
_MAX_UNPACKED = 10 * MAX_BYTES
_JOINER = "\u200d"  # part of some emoji and scripts
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(path: Any, encoding: str | None = None, sheet: str | None = None) -> list[Row]:
    """The rows that hold something, all of one length."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a str or a Path; got {path!r:.60}")
    path = Path(path).expanduser()
    _require_size(path, path.stat().st_size, MAX_BYTES)
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or locked Excel file; save it as .xlsx or CSV")
    raw = (
        _sheet_rows(path, data, sheet)
        if data.startswith(b"PK\x03\x04")
        else _text_rows(path, _decoded(path, data, encoding))
    )
    rows = [Row(line, [_tidy(cell) for cell in cells]) for line, cells in raw]
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise ValueError(f"{path} is empty")
    width = max(len(row.cells) for row in rows)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _require_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. Sum it by "
            "day, or split it by product."
        )


def _tidy(cell: str) -> str:
    if not cell.isprintable():
        cell = "".join(c if c.isprintable() or c == _JOINER else " " * c.isspace() for c in cell)
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _decoded(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) // 4:
        marked = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if marked or encoding:
            raise ValueError(
                f"{path} cannot be read as {marked or encoding}; see --encoding"
            ) from error
    text = data.decode("utf-8", errors="replace")
    damaged = sum(not letter.isascii() for letter in text) > 2 * text.count("\ufffd")
    reading = "has bytes that are not UTF-8" if damaged else "was read as Windows-1252"
    warnings.warn(f"{path} {reading}. If names look wrong, pass --encoding.", stacklevel=4)
    return text if damaged else data.decode("cp1252", errors="replace")


def _text_rows(path: Path, text: str) -> list[tuple[int, list[str]]]:
    def split(text: str, separator: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        return [(reader.line_num, cells) for cells in reader]

    def regularity(separator: str) -> tuple[int, bool]:
        """How many lines have the usual number of cells. A comma may be a decimal one."""
        widths = Counter(
            len(cells) for _, cells in split(text[:100_000], separator) if len(cells) > 1
        )
        return max(widths.values(), default=0), separator != ","

    try:
        if stated := re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE):
            return split(text, stated[1])[1:]
        return split(text, max(",;\t|", key=regularity))
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV, TSV or xlsx file: {error}") from error


def _sheet_rows(path: Path, data: bytes, sheet: str | None) -> list[tuple[int, list[str]]]:
    import openpyxl

    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is cut short or damaged; save it again") from error
    _require_size(path, unpacked, _MAX_UNPACKED)
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {
                page.title: list(page.iter_rows(values_only=True)) for page in book.worksheets
            }
    except Exception as error:  # openpyxl raises many kinds
        raise ValueError(f"{path} cannot be read as an xlsx workbook; save it again") from error
    # A sheet with one column holds only notes.
    filled = [
        name
        for name, rows in sheets.items()
        if sum(any(cell is not None for cell in row[1:]) for row in rows) > 1
    ]
    if sheet is None and len(filled) > 1:
        raise ValueError(f"{path} has the sheets {', '.join(filled)}; choose one with --sheet")
    chosen = (
        next(iter(filled or sheets)) if sheet is None else checks.choice("sheet", sheet, sheets)
    )
    return [(line, list(map(_text, row))) for line, row in enumerate(sheets[chosen], start=1)]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.strftime("%Y-%m-%d")
    if isinstance(cell, float):
        # A true number has no doubtful separators, and the exponent tells it from text that has.
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.15e}"
    return "" if cell is None else str(cell)
