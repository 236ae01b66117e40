"""Which columns of a table hold the products, and which the quantities.

A wrong guess gives a wrong order, so only a column's name or the user's word makes it a quantity.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from falp.envs.core import checks
from falp.sales.spellings import BLANKS, is_number
from falp.sales.workbook import UNCOMPUTED

_PRODUCT = re.compile(
    r"product|item|sku|article|artikel|produ[ki]t|name|description|barcode|\b(plu|ean|upc|gtin|code)\b"
)
# A quantity's name has one of these words, and no others than those that may go with them.
_QUANTITY = {"quantity", "qty", "units", "sold", "sales", "demand", "menge", "anzahl", "pieces"}
_QUALIFIERS = {"item", "items", "unit", "product", "total", "daily", "number", "of", "no", "pcs"}
_NO_PRODUCT = re.compile(
    r"\b(temp(erature)?|rain(fall)?|humid(ity)?|price|revenue|turnover|cost|holiday|promo(tion)?"
    r"|discount|weekday|weekend|week|month|year|id|index|store|customers|stock|closed|transaction"
    r"|receipt|invoice|ticket)\b"
)
_REMEDY = "(columns= in Python)"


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
    wanted = list(columns) if chosen is None else [spelled.get(n.casefold(), n) for n in chosen]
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
    labels = labels or (texts if repeats or len(names) == 2 else [])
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
