"""Which columns are the product and the quantity.

What a column holds decides which roles it can have, and its name then chooses among those. A wrong
guess gives a wrong order, so if two readings remain, the user is asked.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from falp.apps.sales.contents import (
    determines,
    figures,
    is_code,
    is_multiple,
    kind_of,
    may_be_money,
)
from falp.apps.sales.layout import Table
from falp.apps.sales.words import PRODUCT_WORDS, consists_of, is_product, means, mentions
from falp.apps.sales.workbook import UNCOMPUTED
from falp.utils import checks

_REMEDY = "(columns= in Python)"
_MOST_COMPARED = 20  # columns of figures, since each is compared with every other


class Roles(NamedTuple):
    product: str | None  # the column that names each row's product, unless each has its own column
    quantities: list[str]  # none if each row is one unit

    def in_words(self, table: Table) -> str:
        products = f"a product from each of {checks.some_of(self.quantities)}"
        if self.product is not None:
            units = f"quantities from {self.quantities[0]}" if self.quantities else "one unit a row"
            products = f"products from {self.product}, and {units}"
        unused = [name for name in table.columns if name not in (self.product, *self.quantities)]
        rest = checks.some_of([*table.left_out, *(f"column {name}" for name in unused)])
        return f"Read dates from {table.stamps.name}, {products}. Left out: {rest or 'nothing'}."


def roles(table: Table, chosen: Sequence[str] | None) -> Roles:
    columns, repeats = table.columns, not table.dates.is_unique
    spelled = {name.casefold(): name for name in columns}
    wanted = [spelled.get(name.casefold(), name) for name in chosen or ()]
    wanted = [checks.choice("column", name, columns) for name in wanted]
    kinds = {name: kind_of(columns[name]) for name in wanted or columns}
    names = [name for name in kinds if chosen or not _is_aside(columns[name], kinds[name])]
    if uncomputed := [name for name in names if UNCOMPUTED in set(columns[name])]:
        raise ValueError(
            f"column {uncomputed[0]} has formulas whose values were never stored. Open the file in "
            f"a spreadsheet and save it, or leave that column out with --columns {_REMEDY}."
        )
    numbers = [name for name in names if kinds[name] == "number"]
    texts = [name for name in names if kinds[name] == "text"]
    counted = [name for name in numbers if _quantity_rank(name) > 0]
    codes = [name for name in numbers if (repeats or counted) and _is_code(name, table)]
    if chosen and len(names) <= 2:
        beside_a_count = [name for name in names if repeats and counted and name not in counted]
        if len(labels := texts or codes or beside_a_count) == 1:
            return Roles(labels[0], [name for name in names if name != labels[0]])
    by_line = repeats or counted or len(numbers) < 2 or any(map(is_product, texts))
    if by_line and (labels := _products(table, texts, codes)):
        rest = {name: kinds[name] for name in names if name not in (*texts, *codes)}
        if len(labels) == len(quantities := _quantities(table, labels[0], rest)) == 1:
            return Roles(labels[0], quantities)
        raise _unclear(names, labels)
    if repeats and counted and len(names) > 1 and not chosen:
        raise _unclear(names, [])
    # Beside a column for each product, with a row for each day, mere words are remarks.
    remarks = [name for name in texts if not columns[name].str.contains(r"\d|#").any()]
    names = [name for name in names if by_line or chosen or name not in remarks]
    named = [name for name in names if mentions(name, "other", "void") and not chosen]
    if (doubtful := [name for name in names if name in named or name not in numbers]) or not names:
        raise ValueError(
            f"these columns may not be products: {checks.some_of(doubtful) or 'all'}. Name those "
            f"that are with --columns {_REMEDY}, from: {checks.some_of(columns)}"
        )
    return Roles(None, names)


def _is_aside(cells: pd.Series, kind: str) -> bool:
    """Times, further dates and notes, which can be neither products nor their figures."""
    sparse = kind == "text" and (cells == "").mean() > 0.5 and _product_rank(cells.name) < 4
    notes = mentions(cells.name, "remark") or (sparse and not cells.str.match(r"#|\d+$").any())
    return kind in ("time", "date") or notes


def _is_code(name: str, table: Table) -> bool:
    unknown = _quantity_rank(name) == 0
    return _product_rank(name) > 1 or (unknown and is_code(table.columns[name], table.stamps))


def _products(table: Table, texts: list[str], codes: list[str]) -> list[str]:
    """The columns that are the likeliest to name the product."""
    columns, ranks = table.columns, {name: _product_rank(name) for name in [*texts, *codes]}
    for name in [name for name, rank in ranks.items() if rank == 0]:
        # A reference never repeats, and a day's weather is the same on all of its lines.
        unique = columns[name].is_unique and len(columns) > 20
        daily = len(ranks) > 1 and determines(table.stamps, columns[name])
        status = any(means(cell, "void", "refund") for cell in columns[name].unique()[:50])
        if unique or daily or status or mentions(name, "other", "status", "void"):
            del ranks[name]
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    # A name and its codes are one reading, and not two.
    coded = [name for name in best if name in codes or mentions(name, "code")]
    names = columns.get(min(best, key=coded.__contains__, default=None))
    same = [n for n in coded if determines(columns[n], names) or determines(names, columns[n])]
    return [name for name in best if name not in same or name == names.name]


def _product_rank(name: str) -> int:
    """Item name ranks above item description, item code, a bare name or code, and item group."""
    if not consists_of(name, *PRODUCT_WORDS):
        return int(is_product(name) and not mentions(name, "other"))
    if not mentions(name, "product"):
        return 0 if means(name, "no", "other") else 2
    return 3 if mentions(name, "code") else 4 if mentions(name, "description") else 5


def _quantities(table: Table, product: str, kinds: dict[str, str]) -> list[str]:
    """The likeliest of these columns of numbers and money to be the quantity."""
    columns, products = table.columns, table.columns[product]
    ranks = {name: _quantity_rank(name) for name, kind in kinds.items() if kind == "number"}
    named = [name for name, rank in ranks.items() if rank == 2]
    if len({tuple(columns[name]) for name in named}) == 1:
        return named[:1]
    values = figures(columns[list(dict.fromkeys([*named, *kinds]))[:_MOST_COMPARED]])
    possible = [name for name in values if ranks.get(name, -1) >= 2 * bool(named)]
    pairs = itertools.product(values, possible)  # of money and units
    multiples = [(m, u) for m, u in pairs if is_multiple(values[m], values[u], products)]
    possible = [name for name in possible if name not in dict(multiples)]
    if (priced := {units for _, units in multiples} & set(possible)) or named:
        return list(priced or possible)
    return [name for name in possible if ranks[name] and not may_be_money(values[name], products)]


def _quantity_rank(name: str) -> int:
    """2 for a quantity's name, 1 if it may also be money's, 0 if unknown, and -1 for another's."""
    if mentions(name, "quantity") and consists_of(name, "quantity", "qualifier", "product", "unit"):
        return 2
    return 1 if means(name, "count") else -mentions(name, "other", "void", "code", "division")


def _unclear(names: list[str], labels: list[str]) -> ValueError:
    names = sorted(names, key=lambda name: (name not in labels, -_quantity_rank(name)))
    product = labels[0] if len(labels) == 1 else "PRODUCT"
    return ValueError(
        f"it is unclear which of {checks.some_of(names)} are the product and the quantity. Pass "
        f"--columns {product},QUANTITY or, if each row is one unit sold, --columns {product} "
        f"{_REMEDY}."
    )
