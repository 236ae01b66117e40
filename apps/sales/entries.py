"""A table's figures as numbers, and their sums for each day and product."""

from unicodedata import normalize

import numpy as np
import pandas as pd

from falp.apps.sales.layout import Table
from falp.apps.sales.roles import Roles
from falp.apps.sales.spellings import MERGED, decimal_mark, number_from

UNNAMED = "(no name)"
_MAX_CELLS = 20_000_000


def entries_of(
    table: Table, parts: Roles, decimal: str | None, returns: str | None, signs: pd.Series | int = 1
) -> pd.DataFrame:
    """A row of date, product and quantity for each figure, indexed by its line."""
    for name in table.faults.keys() & {parts.product, *parts.quantities}:
        raise ValueError(table.faults[name])
    figures = table.columns[parts.quantities]
    if not parts.quantities:
        figures = figures.assign(unit="1")
    texts = figures.T.stack(future_stack=True)
    entries = texts.index.to_frame(name=["product", "line"]).set_index("line")
    distinct = texts.drop_duplicates()
    mark = decimal or decimal_mark(distinct, table.columns.to_numpy().flat)
    numbers = {text: number_from(text, mark, line) for (_, line), text in distinct.items()}
    amounts = texts.map(numbers)
    signs = pd.Series(signs, table.dates.index)[entries.index].to_numpy()
    amounts = np.select([signs > 0, signs < 0], [amounts, -amounts.abs()], 0.0)
    if returns is None and len(negative := np.flatnonzero(amounts < 0)):
        raise ValueError(
            f"line {entries.index[negative[0]]} has the quantity {amounts[negative[0]]:g}. If such "
            "figures are returns, pass --returns subtract or --returns ignore (returns= in Python)."
        )
    if parts.product is not None:
        names, spellings = table.columns[parts.product], {"": UNNAMED}
        own = {n: spellings.setdefault(normalize("NFKC", n).casefold(), n) for n in names.unique()}
        entries["product"] = names.map(own).mask(names == MERGED).ffill()
    amounts = np.maximum(amounts, 0.0) if returns == "ignore" else amounts
    entries = entries.assign(date=table.dates[entries.index].to_numpy(), quantity=amounts)
    return entries[entries["product"].isin(entries["product"][signs != 0]) | (not signs.any())]


def by_day(entries: pd.DataFrame, by_line: bool, missing: str | None) -> pd.DataFrame:
    """If sales are listed `by_line`, a product with no line on a day that has some sold 0."""
    first = entries["date"].min()
    last = entries["date"].max()
    products = entries["product"].unique()
    if ((last - first).days + 1) * len(products) > _MAX_CELLS:
        raise ValueError(
            f"{len(products):,} products from {first:%Y-%m-%d} to {last:%Y-%m-%d} make more than "
            f"{_MAX_CELLS:,} figures. Correct the dates, or split the file."
        )
    sums = entries.groupby(["date", "product"], sort=False)["quantity"].sum(min_count=1)
    frame = sums.unstack(fill_value=0.0 if by_line else np.nan).clip(lower=0)
    frame = frame.reindex(index=pd.date_range(first, last, name="date"), columns=list(products))
    gaps = frame.index[frame.isna().any(axis=1)]
    if len(gaps) and missing is None:
        raise ValueError(
            f"{len(gaps):,} day(s) have missing figures, first {gaps[0]:%A %Y-%m-%d}. Pass "
            "--missing closed if the shop was closed or nothing is known, or --missing zero if "
            "nothing was sold (missing= in Python)."
        )
    return (frame.fillna(0.0) if missing == "zero" else frame).rename_axis(columns=None)
