"""One product's sales, day by day."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from falp.envs.core.checks import Array
from falp.sales.spellings import require_daily

_MAX_DAYS = 40_000
_DATED = ("datetime64", "datetime", "date", "period", "string")


class History(NamedTuple):
    first: int  # the first day, counted from 1970-01-01
    sales: Array  # NaN where the shop was closed or nothing is known
    sold_out: Array  # the days on which demand was at least the sales

    @classmethod
    def of(
        cls, series: Any, name: str, closed: Iterable[int] = (), sold_out: Any = None
    ) -> "History":
        """From a pandas Series with dates for its index. Days that it leaves out are unknown."""
        days, amounts = dated_amounts(series, name)
        require_daily(np.unique(days), f"{name}'s figures")
        first, count = int(days.min()), int(np.ptp(days)) + 1
        if count > _MAX_DAYS:
            raise ValueError(
                f"{name} runs from {date_of(first)} to {date_of(days.max())}; correct the dates"
            )
        known = ~np.isnan(amounts)
        sales = np.bincount(days[known] - first, amounts[known], count).astype(float)
        sales[np.bincount(days[known] - first, minlength=count) == 0] = np.nan
        sales[np.isin(first + np.arange(count), list(closed))] = np.nan
        return cls(first, sales, np.isin(first + np.arange(count), _flagged_days(sold_out)))

    @property
    def next_day(self) -> int:
        return self.first + len(self.sales)

    @property
    def days(self) -> Array:
        return self.first + np.arange(len(self.sales))

    @property
    def weekdays(self) -> Array:
        return weekday_of(self.days)

    def until(self, count: int) -> "History":
        return History(self.first, self.sales[:count], self.sold_out[:count])

    def last(self, count: int) -> "History":
        return History(
            max(self.first, self.next_day - count), self.sales[-count:], self.sold_out[-count:]
        )


def dated_amounts(series: Any, name: str) -> tuple[Array, Array]:
    """The day numbers and the amounts of a pandas Series."""
    import pandas as pd

    if not (isinstance(series, pd.Series) and len(series) and series.index.inferred_type in _DATED):
        raise ValueError(
            f"{name} must be a pandas Series of one product's figures with dates for its index, "
            f"such as falp.read_sales(path)[product]; got {series!r:.60}"
        )
    days = day_numbers(f"{name}'s index", series.index)
    try:
        amounts = series.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers; convert it with pandas.to_numeric") from None
    if len(bad := np.flatnonzero((amounts < 0) | np.isinf(amounts))):
        raise ValueError(
            f"{name} is {amounts[bad[0]]:g} on {date_of(days[bad[0]])}; it must be finite "
            "and at least 0"
        )
    return days, amounts


def expected_demands(expected: Any) -> dict[int, float]:
    """A user's own mean demand, by day number."""
    if expected is None or (hasattr(expected, "index") and not len(expected)):
        return {}
    days, amounts = dated_amounts(expected, "expected")
    if len(set(days)) < len(days):
        raise ValueError("expected has a date twice; give one figure for each day")
    return {int(d): float(x) for d, x in zip(days, amounts, strict=True) if not np.isnan(x)}


def _flagged_days(sold_out: Any) -> Array:
    import pandas as pd

    if sold_out is None or not np.size(sold_out):
        return np.empty(0)
    if not (isinstance(sold_out, pd.Series) and sold_out.index.inferred_type in _DATED):
        return day_numbers("sold_out", sold_out)
    days, flags = dated_amounts(sold_out, "sold_out")
    if (flags[~np.isnan(flags)] % 1).any() or (flags > 1).any():
        raise ValueError("sold_out must hold True or False for each date, or be a list of dates")
    return days[flags == 1]


def weekday_of(day: Any) -> Any:
    """Monday is 0."""
    return (day + 3) % 7


def date_of(day: int) -> np.datetime64:
    return np.datetime64(int(day), "D")


def day_numbers(name: str, dates: Any) -> Array:
    import pandas as pd

    if isinstance(dates, pd.PeriodIndex):
        if len(dates) and (dates[0].end_time - dates[0].start_time).days:
            raise ValueError(f"{name} is weekly, monthly or longer; give a figure for each day")
        dates = dates.to_timestamp()
    try:
        if not isinstance(dates, pd.DatetimeIndex):
            listed = list(dates) if np.ndim(dates) or isinstance(dates, set) else [dates]
            # Only ISO text is taken, since 01/02 could be either of two days. Each date keeps its
            # local day, also across a change of daylight saving.
            dates = pd.DatetimeIndex(
                [pd.to_datetime(str(each), format="ISO8601").tz_localize(None) for each in listed]
            )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be dates, or text such as 2026-12-24; got {dates!r:.60}"
        ) from None
    if dates.hasnans:
        raise ValueError(f"{name} has a missing date; drop that row")
    return dates.tz_localize(None).to_numpy().astype("datetime64[D]").astype(int)
