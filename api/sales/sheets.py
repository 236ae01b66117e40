"""The sheets of ods and xls workbooks, cell by cell, so that a far cell costs no memory."""

import datetime
import io
import zipfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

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


def xls_sheets(data: bytes) -> dict[str, Sheet]:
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


def ods_sheets(archive: zipfile.ZipFile) -> dict[str, Sheet]:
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
