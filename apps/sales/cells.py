"""A text file or a workbook as a grid of texts, whatever its encoding and separator."""

import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from falp.apps.sales.workbook import SIGNATURES, require_compact, sheet_rows
from falp.utils import notices

MAX_BYTES = 50_000_000
_JOINER = "\u200d"  # part of some emoji and scripts
# The first of these that fits is taken. A few names are too little to tell code pages apart.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]


def read_rows(path: Any, encoding: str | None = None, sheet: str | None = None) -> pd.DataFrame:
    """The rows that hold something, indexed by their lines."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a str or a Path; got {path!r:.60}")
    path = Path(path).expanduser()
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. Sum "
            "it by day, or split it by product."
        )
    data, tidy = path.read_bytes(), cache(_tidy)  # most cells are repeats
    if data.startswith(SIGNATURES):
        raw: Iterator[tuple[int, list[str]]] = enumerate(sheet_rows(path, data, sheet), start=1)
    else:
        raw = _text_rows(path, _decoded(path, data, encoding))
    rows = {line: row for line, cells in raw if any(row := tuple(map(tidy, cells)))}
    if not rows:
        raise ValueError(f"{path} is empty")
    width = max(map(len, rows.values()))
    require_compact(str(path), len(rows), width, sum(map(len, rows.values())))
    padded = [row + ("",) * (width - len(row)) for row in rows.values()]
    return pd.DataFrame(padded, list(rows), dtype=object)


def _tidy(cell: str) -> str:
    if not cell.isprintable():
        cell = "".join(c if c.isprintable() or c == _JOINER else " " * c.isspace() for c in cell)
    return " ".join(unicodedata.normalize("NFC", cell).split())


def _decoded(path: Path, data: bytes, encoding: str | None) -> str:
    matches = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0)
    match = min(matches, key=lambda each: _ENCODINGS.index(each.encoding), default=None)
    if match is not None and (match.bom or not encoding):
        if match.encoding == "cp1252":
            warning = f"{path} was read as Windows-1252. If names look wrong, pass --encoding."
            notices.warn(warning, stacklevel=4)
        return str(match)
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        tried = encoding or "Unicode or Windows-1252"
        raise ValueError(f"{path} cannot be read as {tried}; name its --encoding") from error


def _text_rows(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    def reader(text: str, separator: str) -> Any:
        lines = io.StringIO(text, newline=None)
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)

    def regularity(separator: str) -> tuple[int, bool]:
        """How many lines have the usual number of cells. A comma may be a decimal one."""
        widths = Counter(len(row) for row in reader(text[:100_000], separator) if len(row) > 1)
        return max(widths.values(), default=0), separator != ","

    line = 0
    try:
        separator = max(",;\t|", key=regularity)
        for cells in (rows := reader(text, separator)):
            # A long note may have several lines, but they do not hold a row's separators.
            later = "".join(cell.partition("\n")[2] for cell in cells if rows.line_num > line + 1)
            if later.count(separator) >= max(len(cells) - 1, 1) and re.search(r"\d", later):
                raise csv.Error("a cell holds the lines after it")
            yield line + 1, cells
            line = rows.line_num
    except csv.Error as error:
        raise ValueError(
            f'{path} has a quote (") in line {line + 1} that is never closed, or is no CSV file: '
            f"{error}. Close or remove that quote."
        ) from error
