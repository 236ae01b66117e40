"""Workbooks as different programs write them."""

import datetime
import re
import zipfile

import openpyxl
import pytest
import xlwt

import falp

TABLE = [["day", "Tart"], ["2026-05-14", 4], ["2026-05-15", 5], ["2026-05-16", 6]]
RESPELLINGS = {
    "as written": lambda xml: xml,
    "a prefix": lambda xml: re.sub("<(/?)(\\w)", "<\\1s:\\2", xml).replace("xmlns=", "xmlns:s="),
    "places left out": lambda xml: re.sub(' r="[A-Z]*[0-9]+"', "", xml),
    "the place last": lambda xml: re.sub('<c (r="\\w+")([^>/]*)', "<c\\2 \\1", xml),
    "single quotes": lambda xml: xml.replace('"', "'"),
    "indented": lambda xml: re.sub("><(?!/v)", ">\n  <", xml),
}


def book_of(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def respelled(book, folder, how):
    book.save(folder / "plain.xlsx")
    path = folder / "respelled.xlsx"
    with zipfile.ZipFile(folder / "plain.xlsx") as plain, zipfile.ZipFile(path, "w") as copy:
        for part in plain.namelist():
            text = plain.read(part).decode()
            copy.writestr(part, RESPELLINGS[how](text) if "worksheets/" in part else text)
    return path


@pytest.mark.parametrize("how", RESPELLINGS)
def test_a_cell_with_no_value_is_never_a_day_without_sales(tmp_path, how):
    book = book_of(TABLE)
    assert falp.read_sales(respelled(book, tmp_path, how))["Tart"].tolist() == [4, 5, 6]
    book = book_of([*TABLE, *([datetime.date(2026, 5, day), 1] for day in range(17, 27))])
    for cell, cause in ("=B2+1", "Tart has formulas"), ("#REF!", "line 3 has '#ERROR'"):
        book.active["B3"] = cell
        with pytest.raises(ValueError, match=cause):
            falp.read_sales(respelled(book, tmp_path, how), missing="zero")


@pytest.mark.parametrize("how", sorted(RESPELLINGS.keys() - {"places left out"}))
def test_a_far_cell_is_refused_before_the_sheet_is_loaded(tmp_path, how):
    book = book_of(TABLE)
    book.active["XFD1048576"] = 1
    with pytest.raises(ValueError, match="far outside"):
        falp.read_sales(respelled(book, tmp_path, how))


def xlsx_with_a_hidden_sheet(path):
    book = book_of([["day", "Old"], ["2020-01-01", 1]])
    book.active.title = "archive"
    shown = book.create_sheet("sales")
    for row in TABLE:
        shown.append(row)
    book["archive"].sheet_state = "hidden"
    book.active = shown
    book.save(path)


def xls_with_a_hidden_sheet(path):
    book = xlwt.Workbook()
    for name, rows in ("archive", [["day", "Old"], ["2020-01-01", 1]]), ("sales", TABLE):
        sheet = book.add_sheet(name)
        sheet.visibility = int(name == "archive")
        for line, row in enumerate(rows):
            for column, cell in enumerate(row):
                sheet.write(line, column, cell)
    book.save(path)


def ods_with_a_hidden_sheet(path):
    def table(name, style, rows):
        cells = ("".join(f"<t:table-cell><x:p>{c}</x:p></t:table-cell>" for c in r) for r in rows)
        body = "".join(f"<t:table-row>{row}</t:table-row>" for row in cells)
        return f'<t:table t:name="{name}" t:style-name="{style}">{body}</t:table>'

    style = '<s:style s:name="unseen"><s:table-properties t:display="false"/></s:style>'
    archive = table("archive", "unseen", [["day", "Old"], ["2020-01-01", 1]])
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("content.xml", f"<all>{style}{archive}{table('sales', 'seen', TABLE)}</all>")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "write", [xlsx_with_a_hidden_sheet, xls_with_a_hidden_sheet, ods_with_a_hidden_sheet]
)
def test_a_hidden_sheet_is_read_only_by_name_and_nothing_warns(tmp_path, write):
    write(path := tmp_path / "book")
    assert falp.read_sales(path).sum().to_dict() == {"Tart": 15}
    assert falp.read_sales(path, sheet="archive").sum().to_dict() == {"Old": 1}
