"""What a table's columns mean: the product, the quantity, the date of the sale, and void lines.

A wrong guess gives a wrong order, so only a column's name or the user's word makes it a quantity.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from falp.envs.core import Array, checks
from falp.sales.spellings import BLANKS, date_parts, is_number
from falp.sales.workbook import UNCOMPUTED

_PRODUCT = re.compile(
    r"product|item|sku|article|artikel|produ[ki]t|name|description|barcode|\b(plu|ean|upc|gtin|code)\b"
)
# A quantity's name has one of these words, and no others than those that may go with them.
_QUANTITY = {"quantity", "qty", "units", "sold", "sales", "demand", "menge", "anzahl", "pieces"}
_QUALIFIERS = {
    "item",
    "items",
    "unit",
    "product",
    "total",
    "daily",
    "number",
    "of",
    "no",
    "pcs",
    "line",
    "lineitem",
    "ordered",
}
_NO_PRODUCT = re.compile(
    r"\b(temp(erature)?|rain(fall)?|humid(ity)?|price|revenue|turnover|cost|holiday|promo(tion)?"
    r"|discount|weekday|weekend|week|month|year|id|index|store|customers|stock|closed|transaction"
    r"|receipt|invoice|ticket|voids?|voided|cancell?ed)\b"
)
_REMEDY = "(columns= in Python)"
_THING = {"product", "item", "lineitem", "article", "artikel", "produkt", "produit"}
_TITLE = {"name", "title", "description", "line", "menu"}
_CODE = {"sku", "code", "id", "no", "number", "barcode", "plu", "ean", "upc", "gtin"}
_REMARK = re.compile(r"\b(remarks?|notes?|comments?|memo|bemerkung(en)?|notiz(en)?)\b")
_DIVISION = re.compile(
    r"\b(store|shop|branch|location|site|outlet|filiale|size|variant|variation|colou?r|sku)\b"
)
_SALE_DATE = re.compile(
    r"\b(order|sale|sold|created|transaction|purchase|business|verkauf|bestell)"
)
_PLAIN_DATE = {"date", "day", "datum", "tag", "fecha", "time", "timestamp", "datetime"}
_OTHER_DATE = re.compile(
    r"\b(paid|pay|ship|deliver|fulfil|due|expir|updat|modif|settle|export|print|cancel|refund|week)"
)
_VOID = re.compile(
    r"\b(void(ed)?|cancell?ed|cancellation|storn(o|iert)|annul[ée]e?|anulad[oa]|deleted)\b"
)
_UNMARKED = BLANKS | {"false", "no", "n", "f", "0", "0.0", "nein"}


class Roles(NamedTuple):
    product: str | None  # the column that names each row's product, unless each has its own column
    quantities: list[str]  # none if each row is one unit


def is_product(name: str) -> bool:
    return bool(_PRODUCT.search(_words(name))) and not _is_quantity(name)


def roles(
    columns: Mapping[str, Sequence[str]], repeats: bool, chosen: Sequence[str] | None
) -> Roles:
    """`repeats` says whether some date has several rows."""
    spelled = {name.casefold(): name for name in columns}
    wanted = [spelled.get(name.casefold(), name) for name in chosen or ()]
    if chosen is None:
        wanted = [name for name, cells in columns.items() if not _is_remarks(name, cells)]
    names = [checks.choice("column", name, columns) for name in wanted]
    for name in names:
        if UNCOMPUTED in columns[name]:
            raise ValueError(
                f"column {name} has formulas whose values were never stored. Open the workbook in "
                f"a spreadsheet and save it, or leave that column out with --columns {_REMEDY}."
            )
    texts = [name for name in names if not is_numeric(columns[name])]
    labels = [name for name in names if is_product(name) and (name in texts or repeats)]
    quantities = [name for name in names if name not in texts and _is_quantity(name)]
    if chosen is not None and len(names) == 1 and (texts or labels):
        return Roles(names[0], [])
    if chosen is not None and len(names) == 2 and len(texts) < 2:
        others = [name for name in names if name not in quantities] * (repeats and bool(quantities))
        if len(label := texts or (labels if len(labels) == 1 else others)) == 1:
            return Roles(label[0], [name for name in names if name != label[0]])
    if labels and (best := max(map(_plainness, labels))):
        labels = [name for name in labels if _plainness(name) == best]
    # Beside a plain quantity, sales are money.
    quantities = [name for name in quantities if "sales" not in _words(name)] or quantities
    unnamed = [name for name in texts if not _is_status(name, columns[name])]
    labels = labels or (unnamed if repeats or len(names) == 2 else [])
    if labels and (texts or quantities or len(labels) < len(names)):
        if len(labels) == len(quantities) == 1:
            return Roles(labels[0], quantities)
        raise _unclear(names, labels)
    if repeats and quantities and len(names) > 1 and chosen is None:
        raise _unclear(names, [])
    doubtful = [
        n for n in names if n in texts or (chosen is None and _NO_PRODUCT.search(_words(n)))
    ]
    if doubtful or not names:
        raise ValueError(
            f"these columns may not be products: {checks.some_of(doubtful) or 'all'}. Name those "
            f"that are with --columns {_REMEDY}, from: {checks.some_of(columns)}"
        )
    return Roles(None, names)


def is_numeric(cells: Sequence[str]) -> bool:
    """Mostly numbers, so that a stray word is reported as a mistake in its line."""
    counts = {cell: count for cell, count in Counter(cells).items() if cell.lower() not in BLANKS}
    return sum(count for cell, count in counts.items() if is_number(cell)) >= 0.8 * sum(
        counts.values()
    )


def _unclear(names: list[str], labels: list[str]) -> ValueError:
    names = sorted(
        names, key=lambda n: (n not in labels and not _is_quantity(n), not is_product(n))
    )
    product = labels[0] if len(labels) == 1 else "PRODUCT"
    return ValueError(
        f"it is unclear which of {checks.some_of(names)} are the product and the quantity. Pass "
        f"--columns {product},QUANTITY or, if each row is one unit sold, --columns {product} "
        f"{_REMEDY}."
    )


def _is_quantity(name: str) -> bool:
    words = set(_words(name).split())
    return words == {"count"} or (bool(words & _QUANTITY) and words <= _QUANTITY | _QUALIFIERS)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def sale_date(names: Sequence[str]) -> int:
    """Which of several columns of dates is the sale's."""

    def likelihood(words: str) -> int:
        if _OTHER_DATE.search(words):
            return 0
        return 1 + bool(_SALE_DATE.search(words) or set(words.split()) <= _PLAIN_DATE and words)

    scores = [likelihood(_words(name)) for name in names]
    if scores.count(max(scores)) > 1:
        ranked = sorted(names, key=lambda name: -likelihood(_words(name)))
        raise ValueError(
            f"the columns {checks.some_of(ranked)} all hold dates. Choose the date of the sale "
            "with --date (date= in Python)."
        )
    return scores.index(max(scores))


def void_lines(columns: Mapping[str, Sequence[str]], parts: Roles) -> dict[str, Array]:
    """A flag for each line, by the column that marks some as voided or cancelled.

    The column may be named so and hold a flag, a time or a reason. Or it holds such a status.
    """
    shopify = "Name" in columns and "lineitem" in _words(parts.product or "").split()
    found = {}
    for name, cells in columns.items():
        if name in (parts.product, *parts.quantities):
            continue
        words = {cell for cell in set(cells) if cell.lower() not in _UNMARKED}
        if not _VOID.search(_words(name)):
            words = {cell for cell in words if _VOID.fullmatch(cell.lower())}
        elif any(is_number(cell) and cell not in ("1", "-1", "1.0") for cell in words):
            continue  # a count or an amount beside the day's sales
        if words:
            flags = np.array([cell in words for cell in cells])
            # Shopify gives an order's status only on the first of its lines.
            if shopify and "lineitem" not in _words(name).split():
                flags = np.isin(columns["Name"], np.array(columns["Name"])[flags])
            found[name] = flags
    return found


def summed_over(columns: Mapping[str, Sequence[str]], parts: Roles) -> list[str]:
    """The columns of stores, sizes and the like, of which some product has several."""
    names = [n for n in columns if n not in (parts.product, *parts.quantities)]
    products = columns[parts.product] if parts.product else [""] * len(next(iter(columns.values())))
    return [
        name
        for name in names
        if _DIVISION.search(_words(name))
        and len(set(zip(products, columns[name], strict=True))) > len(set(products))
    ]


def _plainness(name: str) -> int:
    """Item name ranks above item code, then a bare name or code, and last item price."""
    words = set(_words(name).split())
    if not words <= _THING | _TITLE | _CODE:
        return 0
    if not words & _THING:
        return 1
    return 2 if words & _CODE else 3 if "description" in words else 4


def _is_status(name: str, cells: Sequence[str]) -> bool:
    named = "status" in _words(name).split() or _VOID.search(_words(name))
    return bool(named) or any(_VOID.fullmatch(cell.lower()) for cell in set(cells))


def _is_remarks(name: str, cells: Sequence[str]) -> bool:
    """Notes or further dates, which can be neither products nor their figures."""
    filled = [cell for cell in cells if cell.lower() not in BLANKS]
    dates = filled and all(map(date_parts, filled)) and not is_product(name)
    if dates or _REMARK.search(_words(name)):
        return True
    sparse = 0 < len(filled) < len(cells) / 2 and not is_product(name)
    return sparse and not any(is_number(cell) or cell.startswith("#") for cell in filled)
