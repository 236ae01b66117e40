"""One sheet of an xlsx, xls or ods workbook, as rows of text."""

import datetime
import io
import re
import zipfile
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from falp.envs.core import checks

UNCOMPUTED = "#FORMULA"  # stands for a formula whose value the file does not hold
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_MAX_UNPACKED = 500_000_000
_MAX_CELLS = 100_000_000  # in the rectangle that holds a sheet's values
_PLACE = rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"'
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)\d+"[^>/]*><')
_ERROR = re.compile(_PLACE + rb'[^>]* t="e"')
_NO_VALUE = re.compile(_PLACE + rb"[^>/]*><f(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")


def sheet_rows(path: Path, data: bytes, sheet: str | None) -> list[list[str]]:
    from python_calamine import CalamineWorkbook

    parts = _xlsx_sheets(path, data) if data.startswith(SIGNATURES[0]) else {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except Exception as error:  # the reader raises many kinds
        raise ValueError(
            f"{path} is locked, damaged or no workbook ({error}); save it again, or as CSV"
        ) from error
    # A sheet with one column holds only notes.
    filled = [name for name, page in sheets.items() if page.height > 1 and page.width > 1]
    if sheet is None and len(filled) > 1:
        raise ValueError(f"{path} has the sheets {checks.some_of(filled)}; choose one with --sheet")
    name = next(iter(filled or sheets)) if sheet is None else checks.choice("sheet", sheet, sheets)
    as_text = lru_cache(maxsize=None, typed=True)(_text)
    values: list[list[Any]] = sheets[name].to_python(skip_empty_area=False)
    rows = [list(map(as_text, row)) for row in values]
    for (top, left), (bottom, _) in sheets[name].merged_cell_ranges or ():
        # A merged date or name holds for each of its rows. A merged quantity was sold only once.
        if top < len(rows) and left < len(rows[top]) and not isinstance(values[top][left], float):
            for row in rows[top : bottom + 1]:
                row[left] = rows[top][left]
    _mark_unread_cells(rows, parts.get(name, b""))
    return rows


def _xlsx_sheets(path: Path, data: bytes) -> dict[str, bytes]:
    """Each sheet's XML, by name, after a check of the size. None for another kind of workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if (size := sum(item.file_size for item in archive.infolist())) > _MAX_UNPACKED:
            raise ValueError(f"{path} unpacks to {size / 1e6:,.0f} MB; sum it by day, or split it")
        if "xl/workbook.xml" not in archive.namelist():
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "").split("xl/")[-1] for link in links}
        parts = {
            sheet.attrib["name"]: archive.read(f"xl/{targets[link]}")
            for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(
                ".//{*}sheet"
            )
            for key, link in sheet.attrib.items()
            if key.endswith("}id")
        }
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError) as error:
        raise ValueError(f"{path} is cut short or damaged; save it again") from error
    for name, xml in parts.items():
        last_row = re.match(rb'<row r="(\d+)', xml[xml.rfind(b"<row ", 0, xml.rfind(b"</c>")) :])
        width = max(map(_column_number, set(_FILLED.findall(xml))), default=0)
        if last_row and width * int(last_row[1]) > _MAX_CELLS:
            raise ValueError(f"{path} has a value far outside the table on {name}; clear that cell")
    return parts


def _mark_unread_cells(rows: list[list[str]], xml: bytes) -> None:
    """The reader gives a blank for these, which could pass for a day with no sales."""
    for sign, pattern, text in ((b't="e"', _ERROR, "#ERROR"), (b"<f", _NO_VALUE, UNCOMPUTED)):
        for cell in pattern.finditer(xml) if sign in xml else ():
            if b't="str"' not in cell[0]:  # that formula's value is an empty text
                line, column = int(cell[2]), _column_number(cell[1])
                rows += [[] for _ in range(line - len(rows))]
                rows[line - 1] += [""] * (column - len(rows[line - 1]))
                rows[line - 1][column - 1] = text


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.strftime("%Y-%m-%d")
    if isinstance(cell, float):
        # A true number has no doubtful separators, and the exponent tells it from text that has.
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.15e}"
    return str(cell)
