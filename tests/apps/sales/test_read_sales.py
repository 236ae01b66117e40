import numpy as np
import pandas as pd
import pytest

import falp
from falp.apps.sales import cells

DAYS = pd.date_range("2026-01-05", periods=20, name="date")
CLEAN = pd.DataFrame({"Rye": 100.0 * np.arange(20), "Café, large": np.arange(20) + 0.5}, DAYS)
LONG = CLEAN.reset_index().melt("date", var_name="Product", value_name="Qty")


def read(tmp_path, content, **options):
    path = tmp_path / "sales.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return falp.read_sales(path, **options)


FORMS = {
    "plain": CLEAN.to_csv(),
    "tabs in UTF-16": CLEAN.to_csv(sep="\t").encode("utf-16"),
    "marked UTF-8": CLEAN.to_csv(lineterminator="\r\n").encode("utf-8-sig"),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "thousands": CLEAN.map("{:,.1f}".format).to_csv(date_format="%m/%d/%y"),
    "names of months": CLEAN.to_csv(date_format="%a, %d %B %Y"),
    "times": CLEAN.to_csv(date_format="%Y-%m-%dT18:30:00Z"),
    "serials": CLEAN.set_axis(pd.Index(46027 + np.arange(20), name="Date")).to_csv(),
    "unsorted": CLEAN.sample(frac=1, random_state=0).to_csv(),
    "titles and totals": "Sales, 2026\n\n"
    + CLEAN.assign(Total=CLEAN.sum(axis=1), Day=DAYS.day_name()).to_csv()
    + "\nTOTAL,19000,200,19200,\nPrinted by the till\n",
    "rows": LONG.assign(Price=3).to_csv(index=False),
    "rows in halves and cases": pd.concat(
        [
            LONG.assign(Qty=LONG["Qty"] / 2, Product=name)
            for name in (LONG["Product"], LONG["Product"].str.upper())
        ]
    ).to_csv(index=False),
    "rows without zeros": LONG[LONG["Qty"] > 0].to_csv(index=False),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_result(tmp_path, name):
    pd.testing.assert_frame_equal(
        read(tmp_path, FORMS[name]), CLEAN, check_index_type=False, check_freq=False
    )


def test_a_workbook_and_a_legacy_encoding(tmp_path):
    (CLEAN + 0.125).to_excel(tmp_path / "sales.xlsx", startrow=2)
    assert falp.read_sales(tmp_path / "sales.xlsx").equals(CLEAN + 0.125)
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(tmp_path, CLEAN.to_csv().encode("cp1252")).equals(CLEAN)


@pytest.mark.parametrize(
    ("text", "flag", "options", "expected"),
    [
        ("d,a\n01/02/2026,1\n02/02/2026,2\n", "--day-first", {"dayfirst": True}, [1, 2]),
        ("d,a\n2026-02-01,1\n2026-02-03,2\n", "--missing", {"missing": "zero"}, [1, 0, 2]),
        ("d,a\n2026-02-01,\n2026-02-02,2\n", "--missing", {"missing": "closed"}, [np.nan, 2]),
        ("d,p,qty\n2026-02-01,a,5\n2026-02-01,a,-2\n", "--returns", {"returns": "subtract"}, [3]),
        ("d;a\n2026-02-01;1.234\n", "--decimal", {"decimal": "comma"}, [1234]),
        ("d,a,mean_temp\n2026-02-01,1,9\n", "--columns", {"columns": ["A"]}, [1]),
        (
            "d,p,x,y\n2026-02-01,a,1,2\n2026-02-01,a,3,4\n",
            "--columns",
            {"columns": ["p", "y"]},
            [6],
        ),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(tmp_path, text, flag, options, expected):
    with pytest.raises(ValueError, match=flag):
        read(tmp_path, text)
    np.testing.assert_array_equal(read(tmp_path, text, **options)["a"], expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n1,2\n", "no column holds dates"),
        ("2026-02-01,1\n", "no line above it names the columns"),
        (CLEAN.to_csv().replace(",0.0,", ",oops,"), "line 2 has 'oops'"),
        (LONG.to_csv(index=False).replace(",0.0", ",#DIV/0!"), "line 2 has '#DIV/0!'"),
        (CLEAN.to_csv().replace("01-10", "02-30"), "line 7 .* '2026-02-30' is no date"),
        (CLEAN.to_csv().replace("2026-01-10", "soon"), "line 7 has figures"),
        (b"PK\x03\x04 cut", "cut short"),
    ],
    ids=range(8),
)
def test_a_malformed_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit is 50 MB"):
        falp.read_sales(tmp_path / "huge.csv")
