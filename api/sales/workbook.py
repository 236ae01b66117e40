"""One sheet of an xlsx, xls or ods workbook, as rows of text.

The last two kinds are read cell by cell, so that a far cell costs no memory.
"""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from falp.envs.core import checks
from falp.sales.spellings import MERGED, is_number

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_MAX_UNPACKED = 500_000_000
_PLACE = rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"'
_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)\d+"[^>/]*><')
_ERROR = re.compile(_PLACE + rb'[^>]* t="e"')
_NO_VALUE = re.compile(_PLACE + rb"[^>/]*><f(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")
UNCOMPUTED = "#FORMULA"  # stands for a formula whose value the file does not hold
ERROR = "#ERROR"

_SMALL, _MOST_BLANKS = 2_000_000, 20  # cells in a sheet, and beyond that for each one filled
_MAX_CELLS = 50_000_000

Place = tuple[int, int]


class Sheet(NamedTuple):
    rows: list[list[Any]]  # from the first row and column. They may differ in length
    merged: list[tuple[Place, Place]]  # the first and the last cell of each range


def require_compact(where: str, height: int, width: int, filled: int) -> None:
    if height * width > min(max(_SMALL, _MOST_BLANKS * filled), _MAX_CELLS):
        raise ValueError(
            f"{where} reaches row {height:,} and column {width:,}. It has a value far outside the "
            "table, or is too large; clear that cell, or split the file"
        )


def sheet_rows(path: Path, data: bytes, sheet: str | None) -> list[list[str]]:
    try:
        sheets = _zipped_sheets(data) if data.startswith(SIGNATURES[0]) else _xls_sheets(data)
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
        return _ods_sheets(archive)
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


def _xls_sheets(data: bytes) -> dict[str, Sheet]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and cell.value >= 1:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return ERROR if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    options = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
    book = xlrd.open_workbook(file_contents=data, **options)
    return {
        page.name: Sheet(
            [[value(cell) for cell in row] for row in page.get_rows()],
            [((top, left), (end - 1, right - 1)) for top, end, left, right in page.merged_cells],
        )
        for page in book.sheets()
    }


def _ods_sheets(archive: zipfile.ZipFile) -> dict[str, Sheet]:
    """The format writes a run of equal rows or cells once, with a count."""
    sheets, sheet, line = dict[str, Sheet](), Sheet([], []), 0
    width = filled = 0
    for element in _closed_elements(archive.open("content.xml")):
        if element.tag.endswith(":table"):
            sheets[_attributes(element).get("name", "")] = sheet
            sheet, line, width, filled = Sheet([], []), 0, 0, 0
        elif element.tag.endswith(":table-row"):
            row, copies = _ods_row(element, line, sheet), _count(element, "rows-repeated")
            if row:
                width, filled = max(width, len(row)), filled + copies * (len(row) - row.count(""))
                require_compact("a sheet", line + copies, width, filled)
                sheet.rows.extend([[]] * (line - len(sheet.rows)) + [row] * copies)
            line += copies
            element.clear()
    return sheets


def _closed_elements(file: IO[bytes]) -> Iterator[ElementTree.Element]:
    """As `ElementTree.iterparse` gives them, but some writers do not declare their prefixes."""
    builder, parser, closed = ElementTree.TreeBuilder(), expat.ParserCreate(), []
    parser.StartElementHandler, parser.CharacterDataHandler = builder.start, builder.data
    parser.EndElementHandler = lambda tag: closed.append(builder.end(tag))
    while chunk := file.read(65_536):
        parser.Parse(chunk)
        yield from closed
        closed.clear()
    parser.Parse(b"", True)
    yield from closed


def _ods_row(element: ElementTree.Element, line: int, sheet: Sheet) -> list[Any]:
    row, column = list[Any](), 0
    for cell in element:
        copies = _count(cell, "columns-repeated")
        # A cell that a merged one covers may keep a value, which nobody sees.
        if cell.tag.endswith(":table-cell") and (value := _ods_value(cell)) != "":
            require_compact("a sheet", 1, column + copies, 0)
            row += [""] * (column - len(row)) + [value] * copies
            if (height := _count(cell, "rows-spanned")) > 1:
                sheet.merged.append(((line, column), (line + height - 1, column)))
        column += copies
    return row


def _ods_value(cell: ElementTree.Element) -> Any:
    given, paragraphs = _attributes(cell), [each for each in cell if each.tag.endswith(":p")]
    for space in (each for p in paragraphs for each in p.iter() if each.tag.endswith(":s")):
        space.text = " "
    text = " ".join("".join(each.itertext()) for each in paragraphs)
    if "error" in cell.attrib.values() or ("formula" in given and text.startswith(("#", "Err:"))):
        return ERROR
    if "value" in given:
        return float(given["value"])
    if "date-value" in given:
        return datetime.date.fromisoformat(given["date-value"][:10])
    if "formula" in given and not (paragraphs or "value-type" in given):
        return UNCOMPUTED
    return given.get("boolean-value") or text or given.get("string-value", "")


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition(":")[2]: value for key, value in element.attrib.items()}


def _count(element: ElementTree.Element, name: str) -> int:
    return next((int(value) for key, value in element.attrib.items() if key.endswith(name)), 1)
