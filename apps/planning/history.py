"""One product's sales, day by day, and which of its zeros chance cannot explain.

Those are closures, holidays and stock-outs. They say nothing about demand, so the forecast passes
over them.
"""

import re
from collections.abc import Iterable, Mapping, Sized
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from falp.apps.sales.spellings import require_daily
from falp.envs.core import Array

_MAX_DAYS = 40_000
_DATED = ("datetime64", "datetime", "date", "period", "string")
_WHOLE_DATE = re.compile(r"\s*\d{4}(\D\d\d?\D\d|\d{4})")  # a year, a month and a day
DISCONTINUED = 14  # days of such zeros, after which a product is taken to be no longer sold
CLOSED_WEEKS = 3  # after which a weekday is taken to be closed

_UNLIKELY = 1e-3  # the probability of a run of zeros, below which it is no chance
_LEAST_RUN = 2
_NEARBY = 28  # days on either side
_ROUNDING = 1e-6  # units
_EXCEEDED = 0.25  # days that may sell more than they had, for each that sold just what it had


class History(NamedTuple):
    first: int  # the first day, counted from 1970-01-01
    sales: Array  # NaN where the shop was closed or nothing is known
    sold_out: Array  # the days on which demand was at least the sales
    # The units that each day had for sale, or NaN if unknown. None if the user gave `sold_out`.
    shelves: Array | None = None

    @classmethod
    def of(
        cls,
        series: Any,
        name: str,
        closed: Iterable[int] = (),
        sold_out: Any = None,
        stocked: Mapping[int, float] | None = None,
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
        if sold_out is not None:
            return cls(first, sales, np.isin(first + np.arange(count), _flagged_days(sold_out)))
        shelves = _credible_shelves(first, sales, stocked or {})
        # The zeros of an empty shelf are explained already. The forecast judges the other days.
        return cls(first, sales, (shelves == 0) & (sales == 0), shelves)

    @property
    def next_day(self) -> int:
        return self.first + len(self.sales)

    @property
    def days(self) -> Array:
        return self.first + np.arange(len(self.sales))

    @property
    def weekdays(self) -> Array:
        return weekday_of(self.days)

    @property
    def emptied(self) -> Array:
        """The days that are known to have sold all that they had."""
        return self.sold_out if self.shelves is None else self.sales >= self.shelves - _ROUNDING

    def until(self, count: int) -> "History":
        return self._between(0, count)

    def last(self, count: int) -> "History":
        return self._between(max(len(self.sales) - count, 0), len(self.sales))

    def _between(self, start: int, end: int) -> "History":
        shelves = None if self.shelves is None else self.shelves[start:end]
        return History(self.first + start, self.sales[start:end], self.sold_out[start:end], shelves)


def _credible_shelves(first: int, sales: Array, stocked: Mapping[int, float]) -> Array:
    """The units for sale on each day, or NaN.

    A day that sold more than it had did not go as recorded. Where such days are common, the shop
    did not follow the orders or its stock was made up, so the days nearby are not believed either.
    """
    shelves = np.full(len(sales), np.nan)
    places = np.fromiter(stocked, int) - first
    inside = (places >= 0) & (places < len(sales))
    if not inside.any():
        return shelves
    shelves[places[inside]] = np.fromiter(stocked.values(), float)[inside]

    def nearby(days: Array) -> Array:
        return np.convolve(days, np.ones(2 * _NEARBY + 1))[_NEARBY:-_NEARBY]

    exceeded = sales > shelves + _ROUNDING
    within = (sales > 0) & (sales <= shelves + _ROUNDING)
    reached = within & (sales >= shelves - _ROUNDING)
    credible = (nearby(within) > 0) & (nearby(exceeded) <= _EXCEEDED * nearby(reached))
    return np.where(credible & ~exceeded, shelves, np.nan)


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


def amounts_by_day(name: str, given: Any) -> dict[int, float]:
    """A dated Series or a dict of a user's figures, by day number."""
    import pandas as pd

    if given is None or (isinstance(given, Sized) and not len(given)):
        return {}
    if isinstance(given, Mapping):
        dates = day_numbers(f"{name}'s keys", list(given)).astype("datetime64[D]")
        given = pd.Series(list(given.values()), pd.DatetimeIndex(dates))
    days, amounts = dated_amounts(given, name)
    if len(set(days)) < len(days):
        raise ValueError(f"{name} has a date twice; give one figure for each day")
    return {int(d): float(x) for d, x in zip(days, amounts, strict=True) if not np.isnan(x)}


def _flagged_days(sold_out: Any) -> Array:
    import pandas as pd

    if not np.size(sold_out):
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
            if not all(_WHOLE_DATE.match(str(each)) for each in listed):
                raise ValueError("pandas would take a month or a year for its first day")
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


class Zeros(NamedTuple):
    unexplained: Array  # a flag for each day
    latest: int  # how many such days the history ends with
    closed_weeks: Array  # for each weekday, how many of its latest days had no sales
    closed: Array  # for each weekday, whether it is taken to be closed now


def zeros_in(history: History) -> Zeros:
    """Remembered by content, since each order asks several times about the same days."""
    return _zeros_in(history.first, history.sales.tobytes(), history.sold_out.tobytes())


@lru_cache(maxsize=4)
def _zeros_in(first: int, amounts: bytes, flags: bytes) -> Zeros:
    history = History(first, np.frombuffer(amounts), np.frombuffer(flags, dtype=bool))
    sales, weekdays = history.sales, history.weekdays
    told = ~np.isnan(sales) & ~(history.sold_out & (sales == 0))
    none, unexplained = told & (sales == 0), np.zeros(len(sales), dtype=bool)
    # Weeks in which nothing sold on any day are no sign that one weekday has closed.
    near = np.convolve(np.nan_to_num(sales), np.ones(5))[2:-2]
    usual = none[told & (near > 0)].mean() if (told & (near > 0)).any() else 1.0
    # A zero on one weekday is at least as likely as on a typical one.
    zeros, counts = (np.bincount(weekdays, each & (near > 0), 7) for each in (none, told))
    typical = float(np.median(zeros / np.maximum(counts, 1)))
    closed_weeks, closed = np.zeros(7, dtype=int), np.zeros(7, dtype=bool)
    for weekday in range(7):
        days = np.flatnonzero((weekdays == weekday) & (near > 0) & (told | np.isnan(sales)))
        idle = none[days] | ~told[days]
        runs, closed_weeks[weekday] = _unlikely_runs(idle, usual if idle.all() else typical)
        unexplained[days] = runs & none[days]
        closed[weekday] = closed_weeks[weekday] >= CLOSED_WEEKS
    days = np.flatnonzero(told & ~unexplained)
    runs, latest = _unlikely_runs(none[days], 0.0 if (sales > 0).any() else 0.5)
    unexplained[days] = runs
    if latest:
        latest = history.next_day - history.days[days[-latest]]
    return Zeros(unexplained, int(latest), closed_weeks, closed)


def _unlikely_runs(zeros: Array, least: float) -> tuple[Array, int]:
    """Which zeros lie in a run that is too long for chance, and the length of a last such run.

    The chance of a zero is judged from the days outside that run, with any other long runs counted
    as if they were short. It is never taken to be below `least`.
    """
    from scipy.special import betaln

    if zeros.sum() < _LEAST_RUN:
        return np.zeros(len(zeros), dtype=bool), 0
    starts, ends = np.flatnonzero(np.diff(zeros, prepend=False, append=False)).reshape(-1, 2).T
    lengths, flags = ends - starts, np.zeros(len(zeros), dtype=bool)
    sold = (~zeros).sum()
    judged = len(lengths) > 2 or 0 < sold <= len(lengths) + 1
    usual = (
        np.minimum(lengths, 3 * np.median(lengths) + 1) if judged and len(lengths) else lengths > 0
    )
    others = usual.sum() - usual + 0.5
    chances = (others / (others + sold + 0.5)) ** lengths
    # A few sales among many zeros say little of the chance, so its own error is allowed for.
    doubtful = np.exp(betaln(others + lengths, sold + 0.5) - betaln(others, sold + 0.5))
    chances = np.where(others > sold, doubtful, chances) if sold else 0.0
    unlikely = (lengths >= _LEAST_RUN) & (np.maximum(chances, least**lengths) < _UNLIKELY)
    for start, end in zip(starts[unlikely], ends[unlikely], strict=True):
        flags[start:end] = True
    return flags, int(lengths[-1]) if len(flags) and flags[-1] else 0
