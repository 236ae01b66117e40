"""One sheet of an xlsx, xls or ods workbook, as rows of text.

The last two kinds are read cell by cell, so that a far cell costs no memory.
"""

import io
import string
import zipfile
from collections.abc import Iterator
from functools import cache, lru_cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from falp.apps.sales.spellings import MERGED, readings
from falp.utils import checks

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_MAX_UNPACKED = 500_000_000
UNCOMPUTED = "#FORMULA"  # stands for a formula whose value the file does not hold
ERROR = "#ERROR"

_SMALL, _MOST_BLANKS = 2_000_000, 20  # cells in a sheet, and beyond that for each one filled
_MAX_CELLS = 50_000_000

Place = tuple[int, int]


class Sheet(NamedTuple):
    rows: list[list[Any]]  # from the first row and column. They may differ in length
    merged: list[tuple[Place, Place]]  # the first and the last cell of each range
    hidden: bool = False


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
    filled = [name for name in filled if not sheets[name].hidden] or filled
    if sheet is None and len(filled) > 1:
        raise ValueError(f"{path} has the sheets {checks.some_of(filled)}; choose one with --sheet")
    name = next(iter(filled or sheets), "") if sheet is None else sheet
    values, merged, _ = sheets[checks.choice("sheet", name, sheets)]
    as_text = lru_cache(maxsize=None, typed=True)(_text)
    rows = [list(map(as_text, row)) for row in values]
    for (top, left), (bottom, _) in merged:
        # A merged date or name holds for each of its rows. A number may be a code or a quantity.
        if top < len(rows) and left < len(rows[top]) and rows[top][left]:
            for row in rows[top + 1 : bottom + 1]:
                row += [""] * (left + 1 - len(row))
                row[left] = MERGED if readings(rows[top][left]) else rows[top][left]
    return rows


def _is_table(sheet: Sheet) -> bool:
    used = ([i for i, cell in enumerate(row) if cell != ""] for row in sheet.rows)
    first = list(islice(filter(None, used), 500))
    return len(first) > 1 and len(set().union(*first)) > 1


def _zipped_sheets(data: bytes) -> dict[str, Sheet]:
    from python_calamine import CalamineWorkbook, CellError, SheetVisibleEnum

    archive = zipfile.ZipFile(io.BytesIO(data))
    if (size := sum(item.file_size for item in archive.infolist())) > _MAX_UNPACKED:
        raise ValueError(f"the data unpacks to {size / 1e6:,.0f} MB; sum it by day, or split it")
    if "content.xml" in archive.namelist():
        return _ods_sheets(archive)
    uncomputed = {name: _uncomputed_cells(name, part) for name, part in _xlsx_parts(archive)}
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = {}
    for about in book.sheets_metadata:
        page = book.get_sheet_by_name(about.name, load_merged_cells=True)
        values = page.to_python(skip_empty_area=False, preserve_errors=True)
        rows = [[ERROR if isinstance(cell, CellError) else cell for cell in row] for row in values]
        for line, column in uncomputed.get(about.name, ()):
            rows += [[] for _ in range(line - len(rows))]
            rows[line - 1] += [""] * (column - len(rows[line - 1]))
            rows[line - 1][column - 1] = UNCOMPUTED
        hidden = about.visible != SheetVisibleEnum.Visible
        sheets[about.name] = Sheet(rows, page.merged_cell_ranges, hidden)
    return sheets


def _xlsx_parts(archive: zipfile.ZipFile) -> Iterator[tuple[str, IO[bytes]]]:
    """Each sheet's name and its XML."""
    if "xl/workbook.xml" in archive.namelist():
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "").split("xl/")[-1] for link in links}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet"):
            link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
            yield sheet.attrib["name"], archive.open(f"xl/{targets[link]}")


def _uncomputed_cells(name: str, xml: IO[bytes]) -> list[Place]:
    """The formulas with no value, which calamine gives as blanks, as if nothing had been sold.

    Calamine holds the sheet's whole rectangle, so this also checks that it is small enough.
    """
    places = []
    line = height = width = filled = 0
    for _, row in ElementTree.iterparse(xml):
        if not row.tag.endswith("}row"):
            continue
        namespace = row.tag.removesuffix("row")
        line = int(row.get("r", line + 1))
        column = 0
        for cell in row:
            letters = cell.get("r", "").rstrip(string.digits)
            column = _column_number(letters) if letters else column + 1
            if len(cell):
                filled += 1
                height = max(height, line)
                width = max(width, column)
            # The value of a formula of the type "str" may well be an empty text.
            formula = cell.find(namespace + "f") is not None and cell.get("t") != "str"
            if formula and not cell.findtext(namespace + "v"):
                places.append((line, column))
        row.clear()
    require_compact(f"the sheet {name}", height, width, filled)
    return places


@cache
def _column_number(letters: str) -> int:
    digits = (int(letter, 36) - 9 for letter in reversed(letters))
    return sum(digit * 26**place for place, digit in enumerate(digits))


def _text(cell: Any) -> str:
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
            bool(page.visibility),
        )
        for page in book.sheets()
    }


def _ods_sheets(archive: zipfile.ZipFile) -> dict[str, Sheet]:
    """The format writes a run of equal rows or cells once, with a count."""
    sheets, sheet = dict[str, Sheet](), Sheet([], [])
    line = width = filled = 0
    hidden_styles = set()
    for element in _closed_elements(archive.open("content.xml")):
        if element.tag == "style" and element.find("*[@display='false']") is not None:
            hidden_styles.add(element.get("name"))
        elif element.tag == "table":
            hidden = element.get("style-name") in hidden_styles
            sheets[element.get("name", "")] = sheet._replace(hidden=hidden)
            sheet = Sheet([], [])
            line = width = filled = 0
        elif element.tag == "table-row":
            copies = int(element.get("number-rows-repeated", 1))
            if row := _ods_row(element, line, sheet):
                width, filled = max(width, len(row)), filled + copies * (len(row) - row.count(""))
                require_compact("a sheet", line + copies, width, filled)
                sheet.rows.extend([[]] * (line - len(sheet.rows)) + [row] * copies)
            line += copies
            element.clear()
    return sheets


def _closed_elements(file: IO[bytes]) -> Iterator[ElementTree.Element]:
    """As `ElementTree.iterparse` gives them, without the prefixes, which some do not declare."""
    bare = cache(lambda name: name.rpartition(":")[2])
    builder, parser, closed = ElementTree.TreeBuilder(), expat.ParserCreate(), []
    parser.StartElementHandler = lambda tag, given: builder.start(
        bare(tag), {bare(key): value for key, value in given.items()}
    )
    parser.CharacterDataHandler = builder.data
    parser.EndElementHandler = lambda tag: closed.append(builder.end(bare(tag)))
    for chunk in chain(iter(partial(file.read, 65_536), b""), [b""]):
        parser.Parse(chunk, not chunk)
        yield from closed
        closed.clear()


def _ods_row(element: ElementTree.Element, line: int, sheet: Sheet) -> list[Any]:
    row, column = list[Any](), 0
    for cell in element:
        copies = int(cell.get("number-columns-repeated", 1))
        # A cell that a merged one covers may keep a value, which nobody sees.
        if cell.tag == "table-cell" and (value := _ods_value(cell)) != "":
            require_compact("a sheet", 1, column + copies, 0)
            row += [""] * (column - len(row)) + [value] * copies
            if (height := int(cell.get("number-rows-spanned", 1))) > 1:
                sheet.merged.append(((line, column), (line + height - 1, column)))
        column += copies
    return row


def _ods_value(cell: ElementTree.Element) -> Any:
    given, paragraphs = cell.attrib, cell.findall("p")
    for space in cell.iter("s"):
        space.text = " "
    text = " ".join("".join(each.itertext()) for each in paragraphs)
    if "error" in given.values() or ("formula" in given and text.startswith(("#", "Err:"))):
        return ERROR
    if "value" in given:
        return float(given["value"])
    if "formula" in given and not (paragraphs or "value-type" in given):
        return UNCOMPUTED
    stored = given.get("date-value") or given.get("boolean-value")
    return stored or text or given.get("string-value", "")
