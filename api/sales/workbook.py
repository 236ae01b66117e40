"""One sheet of an xlsx, xls or ods workbook, as rows of text."""

import datetime
import io
import re
import zipfile
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from falp.envs.core import checks
from falp.sales.sheets import ERROR, UNCOMPUTED, Sheet, ods_sheets, require_compact, xls_sheets
from falp.sales.spellings import MERGED, is_number

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_MAX_UNPACKED = 500_000_000
_PLACE = rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"'
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)\d+"[^>/]*><')
_ERROR = re.compile(_PLACE + rb'[^>]* t="e"')
_NO_VALUE = re.compile(_PLACE + rb"[^>/]*><f(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")


def sheet_rows(path: Path, data: bytes, sheet: str | None) -> list[list[str]]:
    try:
        sheets = _zipped_sheets(data) if data.startswith(SIGNATURES[0]) else xls_sheets(data)
    except Exception as error:  # the readers raise many kinds
        if type(error) is ValueError:
            raise ValueError(f"In {path}, {error}") from None
        raise ValueError(
            f"{path} is locked, cut short, damaged or no workbook ({error}); save it again"
        ) from error
    # A sheet with one column holds only notes.
    filled = [name for name, page in sheets.items() if _is_table(page)]
    if sheet is None and len(filled) > 1:
        raise ValueError(f"{path} has the sheets {checks.some_of(filled)}; choose one with --sheet")
    name = next(iter(filled or sheets), "") if sheet is None else sheet
    values, merged = sheets[checks.choice("sheet", name, sheets)]
    as_text = lru_cache(maxsize=None, typed=True)(_text)
    rows = [list(map(as_text, row)) for row in values]
    for (top, left), (bottom, _) in merged:
        # A merged date or name holds for each of its rows. A number may be a code or a quantity.
        if top < len(rows) and left < len(rows[top]) and rows[top][left]:
            for row in rows[top + 1 : bottom + 1]:
                row += [""] * (left + 1 - len(row))
                row[left] = MERGED if is_number(rows[top][left]) else rows[top][left]
    return rows


def _is_table(sheet: Sheet) -> bool:
    used = ([i for i, cell in enumerate(row) if cell != ""] for row in sheet.rows)
    first = list(islice(filter(None, used), 500))
    return len(first) > 1 and len(set().union(*first)) > 1


def _zipped_sheets(data: bytes) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(data))
    if (size := sum(item.file_size for item in archive.infolist())) > _MAX_UNPACKED:
        raise ValueError(f"the data unpacks to {size / 1e6:,.0f} MB; sum it by day, or split it")
    if "content.xml" in archive.namelist():
        return ods_sheets(archive)
    parts, sheets = _xlsx_parts(archive), {}
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for name in book.sheet_names:
        page = book.get_sheet_by_name(name)
        sheets[name] = Sheet(page.to_python(skip_empty_area=False), page.merged_cell_ranges or [])
        _mark_unread_cells(sheets[name].rows, parts.get(name, b""))
    return sheets


def _xlsx_parts(archive: zipfile.ZipFile) -> dict[str, bytes]:
    """Each sheet's XML, by name, after a check that the reader can hold its rectangle of cells."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "").split("xl/")[-1] for link in links}
    parts = {
        sheet.attrib["name"]: archive.read(f"xl/{targets[link]}")
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet")
        for key, link in sheet.attrib.items()
        if key.endswith("}id")
    }
    for name, xml in parts.items():
        last_row = re.match(rb'<row r="(\d+)', xml[xml.rfind(b"<row ", 0, xml.rfind(b"</c>")) :])
        width = max(map(_column_number, set(_FILLED.findall(xml))), default=0)
        if last_row:
            require_compact(f"the sheet {name}", int(last_row[1]), width, xml.count(b"</c>"))
    return parts


def _mark_unread_cells(rows: list[list[Any]], xml: bytes) -> None:
    """The reader gives a blank for these, which could pass for a day with no sales."""
    for sign, pattern, text in ((b't="e"', _ERROR, ERROR), (b"<f", _NO_VALUE, UNCOMPUTED)):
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
