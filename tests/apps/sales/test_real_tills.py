"""Exports with the columns and spellings of real tills, and invented sales."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import falp
from falp.apps.sales import words

DAYS = pd.date_range("2026-01-19", periods=24)
PRICES = {"Bagel": 2.5, "Chai": 4.25, "Quiche": 7.0}
SOLD = [
    (day + pd.Timedelta(minutes=int(minute)), name, int(units))
    for rng in [np.random.default_rng(0)]
    for day in DAYS
    for name in PRICES
    for minute, units in zip(rng.integers(480, 1080, 3), rng.integers(1, 7, 3), strict=True)
]
TRUTH = pd.DataFrame(SOLD).pivot_table(2, pd.DataFrame(SOLD)[0].dt.normalize(), 1, "sum")

# A line's fields are t (its time), n (the name), q (the units), p (the price), m (the takings),
# c (a code of the product), y (the takings in a currency with no decimals) and i (a serial number).
TILLS = {
    "Square": (
        "Date,Time,Time Zone,Category,Item,Qty,Price Point Name,SKU,Modifiers Applied,Gross Sales,"
        "Discounts,Net Sales,Tax,Transaction ID,Device Name,Notes,Details,Event Type,Location,"
        "Customer Name,Unit,Count,Itemization Type,Card Brand,PAN Suffix",
        "{t:%m/%d/%y},{t:%T},Pacific Time (US & Canada),Food,{n},{q}.0,Regular,{c},,${m:.2f},$0.00,"
        "${m:.2f},$0.00,x{i}Yz,iPad,,https://till.example/{i},Payment,Main St,Ann Lee,ea,{q},"
        "Physical Good,Visa,4{i:03}",
    ),
    "Square in Japanese": (
        "日付\t時間\tタイムゾーン\tカテゴリ\t商品\t数量\t総売上高",
        "{t:%Y/%m/%d}\t{t:%T}\tTokyo\tなし\t{n}\t{q}.0\t¥{y:,}",
    ),
    "Square in French": (
        "Date;Heure;Catégorie;Article;Qté;Ventes brutes;Type d'événement",
        "{t:%F};{t:%T};Aucun;{n};{q}.0;{q},50 €;Paiement",
    ),
    "Shopify": (
        "day,product_title,product_vendor,product_type,net_quantity,gross_sales,total_sales",
        "{t:%F},{n},Us,Food,{q},{m},{m}",
    ),
    "Toast": (
        "Location,Order Id,Order #,Sent Date,Order Date,Server,Table,Item Id,SKU,Menu Item,"
        "Menu Group,Menu,Sales Category,Gross Price,Qty,Tax,Void?,Deferred",
        "Pier,9{i:09},{i},{t:%m/%d/%y %I:%M %p},{t:%m/%d/%y %I:%M %p},Al,7,{c},,{n},Mains,Lunch,"
        "Food,{m},{q},0.4,false,false",
    ),
    "Loyverse": (
        "Date,Receipt number,Receipt type,Category,SKU,Item,Variant,Quantity,Gross sales,Status",
        "{t:%d/%m/%Y %H:%M},1-{i},Sale,Food,{c},{n},,{q}.000,{m:.2f},Closed",
    ),
    "Zettle": (
        "Datum;Tid;Kvittonummer;Personal;Namn;Variant;Antal;Pris (SEK);SKU",
        "{t:%F};{t:%H:%M};{i};Eva;{n};;{q};{y};{c}",
    ),
    "SumUp": (
        "Date,Type,Transaction ID,Payment method,Quantity,Description,Category,Currency,Account",
        '"{t:%d %b %Y, %H:%M}",Sale,T{i},Cash,{q},{n},Food,GBP,us@shop.example',
    ),
    "Etsy": (
        "Sale Date,Item Name,Buyer,Quantity,Price,Item Total,Date Paid,Ship Name,Ship Address1",
        "{t:%m/%d/%y},{n},Bo,{q},{p},{m},03/01/2026,Bo Li,{i} May Street 12",
    ),
    "WooCommerce": (
        "Order Number,Order Status,Order Date,First Name (Billing),SKU,Item #,Item Name,"
        "Quantity (- Refund),Item Cost",
        "{i},Completed,{t:%F %H:%M},Cy,{c},1,{n},{q},{p}",
    ),
    "an online shop's ledger": (
        "InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country",
        "5{i:05},{c},{n},{q},{t:%m/%d/%Y %H:%M},{p},17850,France",
    ),
    "unknown names": ("A1,A2,A3,A4,A5", "{t:%F},{t:%T},{n},{m:.2f},{q}"),
    "unknown names and no decimals": ("aa,bb,cc,dd", "{t:%F},{y},{n},{q}"),
    "takings that are named like a quantity": ("Date,Item,Sales,Zzz", "{t:%F},{n},{y},{q}"),
    "a time with points": ("Pvm;Aika;Tuote;Kpl", "{t:%d.%m.%Y};{t:%H.%M.%S};{n};{q}"),
    "a time on a spreadsheet's day 0": ("Date,Time,Item,Qty", "{t:%F},1899-12-30 {t:%T},{n},{q}"),
    "words of voids and totals": ("Date,Item,Qty,Void qty,Tax type", "{t:%F},{n},{q},1,Total"),
    "columns that nobody needs": ("Date,Item,Qty,Tax,Tax,", "{t:%F},{n},{q},1,2,x{i}"),
}


@pytest.fixture
def read(tmp_path):
    def read(header, *lines, encoding="utf-8", **options):
        """Lines with fields are written for each sale, and the others once."""
        rows = []
        for line in lines:
            for i, (t, n, q) in enumerate(SOLD if "{" in line else SOLD[:1]):
                price = PRICES[n]
                fields = {"p": price, "m": q * price, "y": int(100 * price) * q, "c": 7000 + len(n)}
                rows.append(line.format(i=i, t=t, n=n, q=q, **fields))
        (tmp_path / "till.csv").write_text("\n".join([header, *rows]), encoding)
        return falp.read_sales(tmp_path / "till.csv", **options)

    return read


def assert_true(sales, times=1):
    assert sales.to_dict() == (times * TRUTH).to_dict()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("till", TILLS)
def test_an_export_needs_no_flag(read, till):
    assert_true(read(*TILLS[till]))


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("Date,Item,Sales", "{t:%F},{n},{m}"),
        ("Date,Item,Sales", "{t:%F},{n},{y}"),
        ("Date,Item,Total sales", "{t:%F},{n},{q}"),
        ("Date,Item,Units", "{t:%F},{n},€{q}"),
        ("Date,Item,Table", "{t:%F},{n},{q}"),
        ("Date,Customer name,Qty", "{t:%F},{n},{q}"),
        ("Date,Orders,Net sales", "{t:%F},{q},{m}"),
        ("aa,bb,cc,Qty", "{t:%F},{n},x{q},{q}"),
        ("aa,bb,cc", "{t:%F},{c},{q}"),
    ],
)
def test_a_doubtful_column_is_asked_about(read, header, line):
    with pytest.raises(ValueError, match="--columns"):
        read(header, line)


def test_codes_under_an_unknown_name_are_products(read):
    sales = read("Date,Zzz,Qty", "{t:%F},{c},{q}")
    assert sales["7005"].tolist() == TRUTH["Bagel"].tolist()


@pytest.mark.parametrize(
    "spelling",
    [
        "{} janv. 2026 à 09:05|{} févr. 2026 à 17h30",
        "{}. Januar 2026 um 9:05|{}. Feb. 2026",
        "{} de enero de 2026, 4:05 p. m.|{} feb 2026",
        "{} stycznia 2026|{} lutego 2026",
        "{} января 2026 г.|{} февр. 2026 г.",
        "2026年1月{}日|2026年2月{}日 9:05",
        "2026. 1. {}. 오후 4:05|2026. 2. {}.",
        "January {}th, 2026 at 9:05am|{}-Feb-26 09:05 AM EST",
        "09:05 {}/01/2026|{}.2.2026 9.05",
    ],
)
def test_dates_are_read_in_any_common_language(read, spelling):
    forms = spelling.split("|")
    lines = [f'"{forms[day.month - 1].format(day.day)}",{day.day}' for day in DAYS]
    assert read("Date,Bagel", *lines)["Bagel"].to_dict() == {day: day.day for day in DAYS}


@pytest.mark.parametrize("unread", ["18 Qqq 2026", "yesterday", ""])
@pytest.mark.parametrize("first", [True, False])
def test_a_row_with_an_unread_date_is_never_dropped(read, unread, first):
    lines = [f"{unread},Bagel,3", f"{unread},Chai,2", "{t:%F},{n},{q}"]
    with pytest.raises(ValueError, match=r"line \d+ has figures"):
        read("Date,Item,Qty", *(lines if first else lines[::-1]))
    if any(map(str.isdigit, unread)):
        lines = [f"{unread},Bagel", "{t:%F},{n}"]
        with pytest.raises(ValueError, match="is no date"):
            read("Date,Item", *(lines if first else lines[::-1]), columns=["Item"])


@pytest.mark.parametrize(
    ("column", "sold", "void"),
    [
        ("Annulé", "FAUX", "VRAI"),
        ("Void", "Qqq", "yes"),
        ("Void reason", "", "No show"),
        ("Order status", "Not cancelled", "Cancelled by buyer"),
        ("Zzz", "wc-processing", "wc-cancelled"),
    ],
)
def test_void_lines_are_known_in_other_words(read, column, sold, void):
    with pytest.warns(UserWarning, match=f"Left out {len(SOLD)} line"):
        assert_true(
            read(f"Date,Item,Qty,{column}", *(f"{{t}},{{n}},{{q}},{w}" for w in (sold, void)))
        )


def test_flags_in_unknown_words_void_nothing_unasked(read):
    with pytest.raises(ValueError, match="Void holds Qqq, Zzz"):
        read("Date,Item,Qty,Void", "{t},{n},{q},Qqq", "{t},{n},{q},Zzz")


@pytest.mark.parametrize("sign", ["", "-"])
def test_a_refund_is_a_return_with_or_without_a_sign(read, sign):
    lines = (
        "Date,Typ,Artikel,Menge",
        *["{t},Verkauf,{n},{q}"] * 2,
        "{t},Retoure,{n}," + sign + "{q}",
    )
    with pytest.raises(ValueError, match="--returns"):
        read(*lines)
    assert_true(read(*lines, returns="subtract"))
    assert_true(read(*lines, returns="ignore"), times=2)


def test_a_day_that_was_exported_before_it_ended_is_left_out_aloud(read):
    with pytest.warns(UserWarning, match="Left out 2026-02-12"):
        assert_true(
            read("Date,Time,Item,Qty", "{t:%F},{t:%T},{n},{q}", "2026-02-12,8:10 AM,Chai,1")
        )


def test_a_weekday_that_always_ends_early_is_whole(read):
    hours = [
        (day, hour) for day in DAYS[:21] for hour in range(8, 11 if day.day_of_week == 6 else 20)
    ]
    sales = read("Date,Item,Qty", *(f"{day:%F} {hour}:00,Chai,1" for day, hour in hours))
    assert sales.index[-1] == DAYS[20]


@pytest.mark.parametrize("encoding", ["cp1250", "cp1251", "cp932", "mac_roman", "utf-16-le"])
def test_no_encoding_merges_two_products(tmp_path, encoding):
    letters = [c for c in "ŤŹŚÉÄЃЌЏあい" if c.encode(encoding, "ignore")][:2]
    rows = [f"{day:%F},{c}x,{units}" for day in DAYS for units, c in enumerate(letters, start=1)]
    (path := tmp_path / "till.csv").write_text("\n".join(["date,item,qty", *rows]), encoding)
    assert list(falp.read_sales(path, encoding=encoding)) == [f"{c}x" for c in letters]
    try:
        with warnings.catch_warnings(action="ignore"):
            assert falp.read_sales(path).mean().tolist() == [1, 2]
    except ValueError as refusal:
        assert "--encoding" in str(refusal)


def test_the_file_of_words_explains_each_key_and_has_no_contradiction():
    text = (words.resources.files("falp.apps.sales") / "words.toml").read_text("utf-8")
    legend = set(re.findall(r"\w+", text[: text.index("\n[")]))
    assert set(re.findall(r"^(\w+) = ", text, re.MULTILINE)) <= legend
    for first, second in ("yes", "no"), ("quantity", "other"), ("sale", "not_sale"):
        assert not words.known(first) & words.known(second)


def test_a_days_total_is_left_out_aloud_but_a_customer_of_that_name_is_not(read):
    with pytest.warns(UserWarning, match="Item marks as void or totals"):
        assert_true(read("Date,Item,Qty", "{t:%F},{n},{q}", "2026-01-20,TOTAL,999"))
    sales = read("Date,Item,Qty,Customer", "{t:%F},{n},{q},c{i}", "2026-01-20,Pie,9,Sum")
    assert sales["Pie"].sum() == 9


@pytest.mark.parametrize("name", ["Total journée", "Tagessumme", "Dagtotaal", "Day total"])
def test_a_days_total_is_known_by_its_figures_and_a_product_of_that_name_is_kept(name, tmp_path):
    sales = TRUTH.assign(**{"Total Greek yogurt": 2.0})
    lines = sales.assign(**{name: sales.sum(axis=1)}).stack().rename_axis(["Date", "Item"])
    lines.rename("Qty").to_csv(tmp_path / "sales.csv")
    with pytest.warns(UserWarning, match=name):
        read = falp.read_sales(tmp_path / "sales.csv")
    assert read.sum().to_dict() == sales.sum().to_dict()
