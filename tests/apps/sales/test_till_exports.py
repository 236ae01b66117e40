"""Files in which a wrong guess would give a wrong order."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import falp

DAYS = pd.date_range("2026-01-05", periods=20, name="date")
UNITS = pd.DataFrame({"date": DAYS.repeat(3), "Item": ["Rye", "Rye", "Tea"] * 20})


@pytest.fixture
def read(tmp_path):
    def written_and_read(frame, **options):
        text = frame if isinstance(frame, str) else frame.to_csv(index=False)
        (tmp_path / "sales.csv").write_text(text)
        return falp.read_sales(tmp_path / "sales.csv", **options)

    return written_and_read


@pytest.mark.parametrize("name", ["Transaction", "Discount", "Account", "Customer count", "x"])
def test_the_only_number_is_not_taken_for_the_quantity(read, name):
    frame = UNITS.assign(**{name: np.arange(60)})
    with pytest.raises(ValueError, match="--columns Item"):
        read(frame)
    sales = read(frame, columns=["Item"])
    assert sales.sum().to_dict() == {"Rye": 40, "Tea": 20} and "Item" in sales.attrs["reading"]


def test_barcodes_are_names_and_keep_their_zeros(read):
    codes = ["0012345678905", "0012345678905", "4006381333931"] * 20
    sales = read(pd.DataFrame({"date": UNITS["date"], "Barcode": codes, "Qty": 2}))
    assert sales.sum().to_dict() == {"0012345678905": 80, "4006381333931": 40}


def test_dates_across_the_top(read):
    clean = pd.DataFrame({"Rye": np.arange(20.0), "Tea": 3.0}, DAYS)
    across = clean.set_axis(DAYS.strftime("%Y-%m-%d")).T.rename_axis("Product").reset_index()
    assert read(across).to_dict() == clean.to_dict()
    assert read(across.to_csv(index=False).replace("\n", ",\n")).to_dict() == clean.to_dict()


@pytest.mark.parametrize(("step", "word"), [("W", "week"), ("MS", "month")])
@pytest.mark.parametrize("missing", [None, "zero", "closed"])
def test_longer_periods_are_never_taken_for_days(read, step, word, missing):
    frame = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=30, freq=step), "Rye": 70})
    with pytest.raises(ValueError, match=word):
        read(frame, missing=missing)


def test_a_refusal_is_short_with_many_columns(read):
    frame = pd.DataFrame({"date": DAYS} | {f"price {number}": 1 for number in range(200)})
    with pytest.raises(ValueError, match="--columns") as refusal:
        read(frame)
    assert len(str(refusal.value)) < 700


def test_an_unclosed_quote_swallows_no_rows(read):
    lines = UNITS.assign(Qty=1).to_csv(index=False).splitlines()
    lines[30] = lines[30].replace("Tea", '"Tea')
    with pytest.raises(ValueError, match="quote"):
        read("\n".join(lines))


def test_formulas_without_values_are_refused(tmp_path):
    frame = pd.DataFrame({"Rye": 4, "Tea": "=B2*2"}, DAYS)
    frame.to_excel(tmp_path / "sales.xlsx", engine="openpyxl")
    with pytest.raises(ValueError, match="Tea has formulas"):
        falp.read_sales(tmp_path / "sales.xlsx")
    assert falp.read_sales(tmp_path / "sales.xlsx", columns=["Rye"])["Rye"].sum() == 80


def test_an_ods_workbook_is_read(tmp_path):
    def cell(kind, name, value):
        return f'<table:table-cell office:value-type="{kind}" office:{name}="{value}"/>'

    rows = [cell("string", "string-value", "Day") + cell("string", "string-value", "Rye")]
    rows += [cell("date", "date-value", d.date()) + cell("float", "value", d.day) for d in DAYS]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "sales.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr("content.xml", f'<table:table table:name="Sales">{table}</table:table>')
    assert falp.read_sales(tmp_path / "sales.ods")["Rye"].tolist() == list(range(5, 25))
