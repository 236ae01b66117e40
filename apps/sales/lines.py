"""Which lines of a till's export are no plain sales: voids, totals, returns, an unfinished day."""

import pandas as pd

from falp.apps.sales.contents import determines, kind_of
from falp.apps.sales.layout import Table
from falp.apps.sales.roles import Roles
from falp.apps.sales.spellings import days_in, is_blank, minute_of
from falp.apps.sales.words import known, means, mentions, plain
from falp.utils import checks

_STATUSES = 50  # different cells, beyond which a column holds no status
_EARLY = 120  # minutes before the usual last sale, beyond which a day may be unfinished


def signs_of_lines(table: Table, parts: Roles) -> tuple[pd.Series, list[str]]:
    """1 for a sale, -1 for a return and 0 for a line that does not count, and what to tell."""
    columns = table.columns.drop(columns=parts.quantities)
    signs = pd.Series(1, columns.index)
    products = columns.get(parts.product, signs.copy())
    remarks = []
    orders = [name for name in columns if means(f"{parts.product} {name}", "order_of_line")]
    for name, cells in columns.items():
        words = set(cells) if cells.nunique() <= _STATUSES or name == parts.product else set()
        totals = [word for word in words if means(word, "total") and not mentions(name, "status")]
        void = cells.isin(totals)
        # A line may be void or a return, but a whole day's row is neither.
        if name != parts.product and (parts.product or not table.dates.is_unique):
            signs[cells.isin([word for word in words if means(word, "refund")])] = -signs.abs()
            void |= cells.isin(_flagged(cells) if mentions(name, "void") else _voids(name, words))
        if orders and not mentions(name, "product"):
            void = void.groupby(columns[orders[0]]).transform("any")
        # Void lines that are all negative each reverse a line that still stands, as a return does.
        figures = set(table.columns.loc[void, parts.quantities].to_numpy().flat) or {""}
        if void.any() and not all(cell.startswith(("-", "−", "(")) for cell in figures):
            signs[void] = 0
            remarks.append(
                f"Left out {void.sum():,} line(s) that the column {name} marks as void or totals."
            )
        if mentions(name, "division") and not determines(products, cells):
            remarks.append(f"Sales were summed over {name}.")
    return signs, remarks


def _voids(name: str, words: set[str]) -> list[str]:
    """In a column that is named as a status, the word may stand among others."""
    test = mentions if mentions(name, "status") else means
    return [word for word in words if test(word, "void") and not mentions(word, "no")]


def _flagged(cells: pd.Series) -> set[str]:
    """A column that is named as void holds a flag, a time or a reason on the lines that are."""
    words = set(cells)
    marks = {word for word in words if days_in(word) or not (is_blank(word) or means(word, "no"))}
    yes = {word for word in marks if means(word, "yes", "void")}
    if kind_of(cells) in ("number", "money") and (marks != yes or mentions(cells.name, "quantity")):
        return set()  # a count or an amount beside the day's sales
    if marks == words and not yes:
        raise ValueError(
            f"column {cells.name} holds {checks.some_of(sorted(words))}, and it is unclear which "
            "lines are void. Replace those words with yes and no, or delete the column."
        )
    return yes if marks == words else marks


def sums_of_the_others(sales: pd.DataFrame) -> list[str]:
    """The products that are really a day's total, in whatever words the till puts that.

    Such a one holds half of all the units on most days, and has a total somewhere in its name.
    """
    busy = sales[sales.sum(axis=1) > 0]
    half = busy.sub(busy.sum(axis=1) / 2, axis=0).abs() < 1e-9
    names = sales.columns[half.mean() > 0.5]
    return [name for name in names if any(word in plain(name) for word in known("total"))]


def ends_unfinished(table: Table) -> bool:
    """Whether the last day has few lines, and stops hours before that weekday always does."""
    clocks = (cells for _, cells in table.columns.items() if minute_of(cells.iloc[0]) is not None)
    clock = next((cells for cells in clocks if kind_of(cells) == "time"), table.stamps)
    alike = clock[table.dates.dt.day_of_week == table.dates.max().day_of_week]
    days = alike.map(minute_of).astype(float).groupby(table.dates).agg(["size", "max"])
    before, last = days.iloc[:-1], days.iloc[-1]
    few = len(before) > 1 and last["size"] <= before["size"].median() / 2
    return bool(few and last["max"] + _EARLY < before["max"].min())
