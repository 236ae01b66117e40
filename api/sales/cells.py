"""A text file or a workbook as rows of text, whatever its encoding and separator."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from falp.envs.core import notices
from falp.sales.spellings import date_parts, is_number
from falp.sales.workbook import SIGNATURES, require_compact, sheet_rows

MAX_BYTES = 50_000_000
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
    cells: tuple[str, ...]


def read_rows(path: Any, encoding: str | None = None, sheet: str | None = None) -> list[Row]:
    """The rows that hold something, all of one length."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a str or a Path; got {path!r:.60}")
    path = Path(path).expanduser()
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. Sum "
            "it by day, or split it by product."
        )
    data, tidy = path.read_bytes(), lru_cache(maxsize=None)(_tidy)  # most cells are repeats
    if data.startswith(SIGNATURES):
        raw: Iterable[tuple[int, list[str]]] = enumerate(sheet_rows(path, data, sheet), start=1)
    else:
        raw = _text_rows(path, _decoded(path, data, encoding))
    rows = [Row(line, row) for line, cells in raw if any(row := tuple(map(tidy, cells)))]
    if not rows:
        raise ValueError(f"{path} is empty")
    width = max(len(row.cells) for row in rows)
    require_compact(str(path), len(rows), width, sum(len(row.cells) for row in rows))
    return [
        row
        if len(row.cells) == width
        else Row(row.line, row.cells + ("",) * (width - len(row.cells)))
        for row in rows
    ]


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
    notices.warn(f"{path} {reading}. If names look wrong, pass --encoding.", stacklevel=4)
    return text if damaged else data.decode("cp1252", errors="replace")


def _text_rows(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    def reader(text: str, separator: str) -> Any:
        lines = io.StringIO(text, newline=None)
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)

    def regularity(separator: str) -> tuple[int, bool]:
        """How many lines have the usual number of cells. A comma may be a decimal one."""
        widths = Counter(len(row) for row in reader(text[:100_000], separator) if len(row) > 1)
        return max(widths.values(), default=0), separator != ","

    stated, line = re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE), 0
    try:
        separator = stated[1] if stated else max(",;\t|", key=regularity)
        for cells in (rows := reader(text, separator)):
            if rows.line_num > line + 1 and _swallows_rows(cells, separator):
                raise csv.Error("a cell holds the lines after it")
            if line or not stated:
                yield line + 1, cells
            line = rows.line_num
    except csv.Error as error:
        raise ValueError(
            f'{path} has a quote (") in line {line + 1} that is never closed, or is no CSV file: '
            f"{error}. Close or remove that quote."
        ) from error


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds rows of the table, and not just a long note."""
    later = (line.split(separator) for cell in cells for line in cell.split("\n")[1:])
    return any(
        len(row) > 1 and any(date_parts(cell) or is_number(cell.strip()) for cell in row)
        for row in later
    )
