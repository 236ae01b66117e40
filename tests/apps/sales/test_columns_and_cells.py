"""Which columns and lines of a till's export count, and cells that a workbook hides."""

import datetime
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest

import falp

DAYS = pd.date_range("2026-03-02", periods=10)


@pytest.fixture
def read(tmp_path):
    def read(header, *lines, **options):
        rows = [
            line.format(day=day.date(), later=(day + pd.Timedelta(days=3)).date())
            for day in DAYS
            for line in lines
        ]
        (tmp_path / "till.csv").write_text("\n".join([header, *rows]))
        return falp.read_sales(tmp_path / "till.csv", **options)

    return read


@pytest.mark.parametrize(
    ("column", "sold", "void"),
    [
        ("Status", "Completed", "Voided"),
        ("Void?", "False", "True"),
        ("is_cancelled", "0", "1"),
        ("Canceled at", "", "{later}"),
    ],
)
def test_voided_lines_are_left_out_and_counted(read, column, sold, void):
    lines = f"{{day}},Rye,6,{sold}", f"{{day}},Bun,4,{sold}", f"{{day}},Rye,9,{void}"
    with pytest.warns(UserWarning, match="Left out 10 line.*void"):
        sales = read(f"Date,Product,Quantity,{column}", *lines)
    assert sales.sum().to_dict() == {"Rye": 60, "Bun": 40}


def test_a_status_is_never_taken_for_the_product(read):
    lines = "Date,Quantity,State", "{day},6,Paid", "{day},9,Voided"
    with pytest.raises(ValueError, match="--columns"):
        read(*lines)
    with pytest.warns(UserWarning, match="void|summed"):
        assert read(*lines, columns=["Quantity"]).sum().tolist() == [60]


def test_a_void_that_reverses_a_line_is_asked_about_as_a_return(read):
    lines = "Date,Item,Qty,Type", "{day},Rye,6,Sale", "{day},Rye,-2,Void"
    with pytest.raises(ValueError, match="--returns"):
        read(*lines)
    assert read(*lines, returns="subtract")["Rye"].sum() == 40


def test_a_shopify_export_needs_no_flag_and_a_cancelled_order_goes_whole(read):
    with pytest.warns(UserWarning, match="Left out 20 line"):
        sales = read(
            "Name,Paid at,Created at,Lineitem quantity,Lineitem name,Lineitem price,Lineitem sku,"
            "Billing Name,Cancelled at",
            "#a{day},{later},{day} 09:15:00 -0400,6,Rye,2.5,R1,Ann,",
            "#b{day},{later},{day} 10:15:00 -0400,1,Rye,2.5,R1,Bo,{later}",
            "#b{day},,{day} 10:15:00 -0400,5,Rye,2.5,R1,,",
        )
    assert sales["Rye"].to_dict() == dict.fromkeys(DAYS, 6)


def test_the_date_of_the_sale_is_preferred_asked_for_or_chosen(read):
    line = "{later},{day},5"
    assert read("Payment date,Order date,Rye", line, columns=["Rye"]).index[0] == DAYS[0]
    with pytest.raises(ValueError, match="Opened.*Closed.*--date"):
        read("Opened,Closed,Rye", line)
    assert read("Opened,Closed,Rye", line, date="closed").index[0] == DAYS[0]
    for date, cause in ("Shut", "no column; choose from"), ("Rye", "holds no dates"):
        with pytest.raises(ValueError, match=cause):
            read("Opened,Closed,Rye", line, date=date)


def test_a_question_shows_the_likeliest_columns_first(read):
    others = ",".join(f"field {letter}" for letter in "abcdefghijklmno")
    with pytest.raises(ValueError, match="which of '?item_name'?, '?qty"):
        read(f"date,{others},item_name,qty,units", "{day}," + "x," * 15 + "Rye,1,2")


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("date,Rye,Bun,Remarks", "{day},6,4,quiet"),
        ("date,Rye,Bun\n,kg,pcs", "{day},6,4"),
        ("date,Rye,Bun\nunit,(loaves),(each)", "{day},6,4"),
    ],
)
def test_remarks_and_units_are_no_products(read, header, line):
    assert read(header, line).sum().to_dict() == {"Rye": 60, "Bun": 40}


def test_a_header_alone_is_refused_as_such(read):
    with pytest.raises(ValueError, match="only a header"):
        read("date,product,quantity")


def test_summing_over_stores_and_a_blank_quantity_are_reported(read):
    with pytest.warns(UserWarning, match="summed over '?Store"):
        read("Date,Store,Item,Qty", "{day},North,Rye,1", "{day},South,Rye,2")
    with pytest.warns(UserWarning, match="no quantity in line"):
        read("Date,Item,Qty", "{day},Rye,1", "{day},Rye,")


def test_a_merged_code_covers_its_rows_and_a_merged_quantity_is_sold_once(tmp_path):
    book = openpyxl.Workbook()
    for row in [["date", "product", "quantity"], *[[datetime.date(2026, 1, 1), 1002, 5]] * 3]:
        book.active.append(row)
    book.active.merge_cells("B2:B4")
    book.active.merge_cells("C2:C3")
    book.save(tmp_path / "sales.xlsx")
    assert falp.read_sales(tmp_path / "sales.xlsx").sum().to_dict() == {"1002": 10}
    book.active["ALL90000"] = "x"
    book.save(tmp_path / "sales.xlsx")
    with pytest.raises(ValueError, match="far outside"):
        falp.read_sales(tmp_path / "sales.xlsx")


def words(*texts):
    return "".join(f"<t:table-cell><x:p>{text}</x:p></t:table-cell>" for text in texts)


SALE = words("2026-01-01", "Rye")


@pytest.mark.parametrize(
    ("last", "outcome"),
    [
        (SALE + '<t:covered-table-cell o:value="5"/>', 5),
        (SALE + '<t:table-cell t:formula="of:=2+1" o:value="3"/>', 8),
        (SALE + '<t:table-cell t:formula="of:=2+1"/>', "never stored"),
        (SALE + '<t:table-cell c:value-type="error" o:value="0"/>', "#ERROR|unclear"),
        ('<t:table-cell t:number-columns-repeated="999999999"/>' + words("x"), "far outside"),
    ],
)
def test_an_ods_file_is_read_as_carefully(tmp_path, last, outcome):
    spans = 2 if "covered" in last else 1
    first = SALE + f'<t:table-cell o:value="5" t:number-rows-spanned="{spans}"/>'
    rows = words("date", "product", "quantity"), first, last
    body = "".join(f"<t:table-row>{row}</t:table-row>" for row in rows)
    with zipfile.ZipFile(path := tmp_path / "sales.ods", "w") as file:
        file.writestr("content.xml", f'<t:table t:name="sales">{body}</t:table>')
    with warnings.catch_warnings(action="error"):
        if isinstance(outcome, int):
            assert falp.read_sales(path)["Rye"].sum() == outcome
        else:
            with pytest.raises(ValueError, match=outcome):
                falp.read_sales(path)


def test_an_xls_file_is_read_as_carefully(tmp_path):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("sales", cell_overwrite_ok=True)
    for column, name in enumerate(["date", "product", "quantity"]):
        sheet.write(0, column, name)
    sheet.write_merge(1, 9, 0, 0, datetime.date(2026, 1, 1), xlwt.easyxf("", "YYYY-MM-DD"))
    sheet.write_merge(1, 9, 1, 1, 1002)
    sheet.write_merge(1, 2, 2, 2, 5)
    for line in range(3, 10):
        sheet.write(line, 2, 1)
    book.save(path := tmp_path / "sales.xls")
    assert falp.read_sales(path).sum().to_dict() == {"1002": 12}
    sheet.row(9).set_cell_error(2, "#N/A!")
    book.save(path)
    with pytest.raises(ValueError, match="line 10 has '#ERROR'"):
        falp.read_sales(path)
