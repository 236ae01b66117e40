"""What a column holds, whatever it is called."""

from typing import Any

import numpy as np
import pandas as pd

from falp.apps.sales.spellings import CURRENCY, days_in, is_blank, minute_of, readings

_SAMPLE = 500  # cells by which a column is judged
_MOST = 0.8  # of its cells, so that a stray word is reported as a mistake in its line
_KINDS: dict[str, Any] = {
    "number": readings,
    "money": lambda cell: readings(CURRENCY.sub("", cell)),
    "date": days_in,
    "time": lambda cell: len(cell) < 20 and minute_of(cell) is not None,
}


def kind_of(cells: pd.Series) -> str:
    """The first of the kinds that most cells have, or else "text"."""
    filled = cells[~cells.isin(list(filter(is_blank, set(cells))))].tolist()
    sample = filled[:: len(filled) // _SAMPLE + 1]
    counts = ((kind, sum(bool(test(cell)) for cell in sample)) for kind, test in _KINDS.items())
    return next((kind for kind, count in counts if count >= _MOST * len(sample)), "text")


def is_code(cells: pd.Series, stamps: pd.Series) -> bool:
    """Whether these numbers repeat as names do: spelled like codes, or each on most days."""
    codes = pd.Series(cells.unique())
    if len(codes) > len(cells) / 3 or not codes.str.isdecimal().all():
        return False
    daily = (cells.groupby(stamps).nunique() > max(_MOST * len(codes), 1)).mean() > _MOST
    return daily or codes.str.fullmatch(r"0\d+|\d{4,}").all()


def determines(cells: pd.Series, others: pd.Series) -> bool:
    """Whether each value of `cells` goes with a single one of `others`. Blanks are passed over."""
    return bool((others.groupby(cells).nunique().drop("", errors="ignore") == 1).all())


def figures(columns: pd.DataFrame) -> pd.DataFrame:
    """The first rows as numbers, for comparing columns before the decimal mark is known."""
    first = columns.head(_SAMPLE)
    return first.map(lambda cell: min(readings(CURRENCY.sub("", cell)).values(), default=0.0))


def is_multiple(takings: pd.Series, units: pd.Series, products: pd.Series) -> bool:
    """Whether a price for each product turns these whole, varying `units` into these `takings`."""
    prices = (takings / units)[units > 0].round(2)
    amounts = units[units > 0].groupby(products).nunique().sum()
    steady = prices.groupby(products).nunique().sum() <= amounts / 2
    return bool(steady and prices.median() > 1 and not (units % 1).any())


def may_be_money(amounts: pd.Series, products: pd.Series) -> bool:
    """Whether they have decimals, or each product's are multiples of some price."""
    own = amounts.clip(0, 1e15).astype(int).groupby(products).unique()
    divisors = [np.gcd.reduce(each) for each in own if len(each) > 3]
    return bool((amounts % 1).any() or min(divisors, default=0) > 1)
