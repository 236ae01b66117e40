"""`falp.Planner`: a forecast, and policies that our agents fit to it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from falp.agents.storage import saving
from falp.agents.storage.archive import saved
from falp.apps.planning.backtest import TRAINING_SHARE, Backtest, run_backtest
from falp.apps.planning.forecast import LEAST_DAYS, MEMORY, Forecaster
from falp.apps.planning.history import (
    History,
    amounts_by_day,
    date_of,
    day_numbers,
    weekday_of,
    zeros_in,
)
from falp.apps.planning.ordering import Orders, newsvendor_order
from falp.apps.planning.outlook import Fitted, Ladder, Outlook, outlook
from falp.apps.planning.terms import Terms
from falp.envs.core import Array
from falp.utils import checks, notices

_REMEMBERED = 8 * 7  # days
_COVER = 28  # days for which goods that keep are ordered, at most, unless an order has a fixed cost
_KEEPS = 7  # days of shelf life beyond which leftovers outlast a burst


@saved("planner")
@dataclass(eq=False, kw_only=True)
class Planner(Terms):
    """Orders for one product, from its sales. It follows their level and their weekly pattern.

    More stock never brings a larger order. It infers which days sold out, from its own earlier
    orders or else from the sales. Tell it of promotions through `expected`.

    Args:
        lifetime: Days on which a unit can be sold, or None if it keeps.
        lead_time: Days from an order to its delivery; with 0 it comes before that day's sales.
        disposal_cost: The cost of a unit that expires.
        lost_sale_cost: The cost of a unit of demand that is lost.
        holding_cost: The cost of keeping a unit overnight.
        order_cost: The cost of each unit ordered.
        fixed_order_cost: The cost of placing an order, whatever its size.
        max_backlog: How many units of unmet demand can wait for a later day.
        backlog_cost: The cost of a unit of demand that waits for a day.
        max_order: The largest order.
        pack_size: The units in a pack, if only whole packs can be ordered.
        lifo_share: The share of demand that takes the newest stock.
        discount: The discount factor of one day.
        closed: Dates on which the shop was or will be closed.
        expected: A dated Series or dict of your own mean demand, for a promotion, a holiday or
            another tool's forecast. It replaces the planner's forecast on those days.
        stocked: A dated Series or dict of the units that each day had for sale. Each `order` adds
            to it, so a new planner can take over an old one's.
        seed: Equal seeds give equal fits.

    Raises:
        ValueError: If a term is out of range, or either shortage or surplus costs nothing.

    Examples:
        >>> import pandas as pd
        >>> days = pd.date_range("2026-11-02", periods=28)
        >>> sales = pd.Series([10, 10, 10, 10, 10, 30, 0] * 4, days)
        >>> planner = falp.Planner(lifetime=1, lead_time=1, disposal_cost=3, lost_sale_cost=7)
        >>> planner.fit(sales).order([10], sales[:-3])  # on Friday, for Saturday
        30.0
    """

    closed: Any = ()
    seed: int | None = 0
    expected: Any = field(default=None, repr=False)
    stocked: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.closed = tuple(str(date_of(day)) for day in day_numbers("closed", self.closed))
        self.seed = checks.optional_whole("seed", self.seed, 0)
        self._fit: Fitted | None = None
        self.expected = _by_date("expected", self.expected)
        self.stocked = _by_date("stocked", self.stocked)
        self._ladder = Ladder(self, self.seed)
        self._for_new_weeks: dict[tuple[bool, ...], Fitted] = {}

    def fit(self, series: Any, sold_out: Any = None) -> Self:
        """Fit the forecast and the policies.

        Args:
            series: A pandas Series of one product's sales, with dates for its index. NaN and days
                that it leaves out are days on which the shop was closed.
            sold_out: A dated Series of flags, or a list of dates, on which the product sold out, so
                that demand was at least the sales. By default they are inferred. An empty list
                says that there were none.

        Returns:
            The planner.

        Raises:
            ValueError: If sales are negative or not daily, or fewer than 14 days are known.

        Examples:
            >>> import pandas as pd
            >>> sales = pd.Series(4, pd.date_range("2026-11-02", periods=28))
            >>> falp.Planner(holding_cost=1, lost_sale_cost=9).fit(sales).forecast(sales, 2)
            array([4., 4.])
        """
        history = self._history(series, "series", self._closed_days(), sold_out)
        self._ladder = Ladder(self, self.seed)
        self._fit, self._for_new_weeks = self._fitted_to(history), {}
        return self

    def order(
        self, stock: Any, recent: Any, closed: Any = (), sold_out: Any = None, expected: Any = None
    ) -> float:
        """The order to place on the morning after the last day of `recent`.

        The planner notes in `stocked` what will be for sale, to know later whether it sold out.

        Args:
            stock: What is on the shelf that morning, oldest first, and then the open orders,
                soonest first: `lifetime + lead_time - 1` numbers, and at least one.
            recent: Sales up to the day before, as for `fit`. The more the better.
            closed: Further dates of closure. The first order ahead of one fits a policy for it.
            sold_out: As for `fit`.
            expected: Further mean demands, as for the planner. They get a policy likewise.

        Returns:
            Units, in whole packs if there is a `pack_size`, and whole if sales are. Nothing is
            ordered for a day on which the shop is closed.

        Raises:
            ValueError: If `stock` has another length or is negative.
            RuntimeError: If the planner is not fitted.

        Examples:
            >>> import pandas as pd
            >>> sales = pd.Series(4, pd.date_range("2026-11-02", periods=28))
            >>> planner = falp.Planner(lifetime=1, disposal_cost=1, lost_sale_cost=9).fit(sales)
            >>> planner.order([4], sales), planner.order([4], sales, closed=["2026-12-01"])
            (4.0, 0.0)
        """
        amount, view = advice(self, self._checked_stock(stock), recent, closed, sold_out, expected)
        if view.discontinued and not amount:
            notices.warn(f"Nothing is ordered: {view.notes[0]} (sold_out= here)", stacklevel=2)
        return amount

    def forecast(self, recent: Any, days: int = 7, sold_out: Any = None) -> Array:
        """The mean demand of each of the `days` that follow `recent`."""
        history = self._history(recent, "recent", closed := self._closed_days(), sold_out)
        count = checks.whole("days", days)
        return self._outlook(history, count, closed, self._means())[1].means.round(9)

    def sold_out_days(self, recent: Any) -> Array:
        """The dates in the last two years of `recent` that are inferred to have sold out."""
        history = self._history(recent, "recent", closed := self._closed_days(), None)
        days = self._outlook(history, 1, closed, self._means())[1].sold_out
        return days.astype("datetime64[D]")

    def backtest(self, series: Any, sold_out: Any = None) -> Backtest:
        """Replay the last 30% of the days, beside the better of two simple rules.

        All are fitted afresh to the days before, and each order sees only earlier sales.

        Args:
            series: As for `fit`.
            sold_out: As for `fit`. A day that sold out is replayed at its estimated demand.

        Returns:
            `planner` and `rule`, each with a day's mean `cost` and `waste` and the `fill_rate`,
            and the `dates` with the planner's `forecasts` and `orders`. `weekday_rule` and
            `forecast_rule` have both rules, and `rule_name` says which did better before.

        Raises:
            ValueError: If the first 70% hold fewer than 14 known days.

        Examples:
            >>> import pandas as pd
            >>> sales = pd.Series(4, pd.date_range("2026-11-02", periods=28))
            >>> result = falp.Planner(lifetime=1, disposal_cost=1, lost_sale_cost=9).backtest(sales)
            >>> len(result.dates), result.planner.waste
            (9, 0.0)
        """
        history = self._history(series, "series", closed := self._closed_days(), sold_out)
        split = int(TRAINING_SHARE * len(history.sales))
        twin, expected = replace(self, stocked=None), self._means()
        twin._fit = twin._fitted_to(history.until(split))
        forecaster = twin._fit.forecaster
        demands = forecaster.demands(self._ordinary(history, expected))
        # The forecast rule needs each morning's forecasts, on the days before the split too.
        days = history.days[:, None] + np.arange(self._reach)
        ahead = (
            np.append(0, forecaster.levels(demands)[:-1])[:, None]
            * forecaster.factors[weekday_of(days)]
        )
        for day in expected.keys() & set(days.ravel()):
            ahead[days == day] = expected[day]
        ahead, orders = ahead * ~np.isin(days, closed), {}
        for day in range(split, len(history.sales)):
            orders[day], view = twin._orders(history.until(day), closed, expected)
            ahead[day] = view.means[: self._reach]
        raised = np.where(demands.sold_out, np.fmax(demands.sales, history.sales), history.sales)
        actual = history._replace(sales=np.rint(raised) if forecaster.whole else raised)

        def planned(stock: Array, day: int) -> Array:
            return np.array([orders[day](stock[0])])

        return run_backtest(self, actual, split, forecaster.whole, planned, ahead)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically, for `falp.load`."""
        saving.save_planner(self, self._fitted, path)

    @property
    def _fitted(self) -> Fitted:
        if self._fit is None:
            raise RuntimeError("This Planner is not fitted: call fit(series) first")
        return self._fit

    @property
    def _reach(self) -> int:
        """Today, and the later days on which today's order can be sold."""
        return self.lead_time + min(self.lifetime or _COVER, _COVER)

    @property
    def _lasts_a_day(self) -> bool:
        return self.lifetime == 1 and not self.max_backlog

    def _history(self, series: Any, name: str, closed: Sequence[int], sold_out: Any) -> History:
        return History.of(series, name, closed, sold_out, _by_day(self.stocked))

    def _note_shelves(self, today: int, stock: Array | None, order: float, means: Array) -> None:
        """Record the units for sale today, and on any later day that this order alone supplies."""
        lead = self.lead_time
        shelves = {lead: order} if self._lasts_a_day else {}
        if stock is not None:
            shelf = float(stock[: self.lifetime or 1].sum()) + (0.0 if lead else order)
            # Such goods' next order does not depend on today's stock, so a 0 may be no real count.
            if shelf or not self._lasts_a_day:
                shelves[0] = max(shelf, 0.0)
        for wait, units in shelves.items():
            if units or means[wait]:  # an empty shelf is no sell-out if the shop is closed
                self.stocked[str(date_of(today + wait))] = units
        for date in sorted(self.stocked)[:-MEMORY]:
            del self.stocked[date]

    def _fitted_to(self, history: History) -> Fitted:
        if (known := np.isfinite(history.sales).sum()) < LEAST_DAYS:
            raise ValueError(f"series has {known} days of sales to fit on, and needs {LEAST_DAYS}")
        history = self._ordinary(history, self._means())
        forecaster = Forecaster.fitted(history, self.lead_time)
        latest = forecaster.demands(history).last(_REMEMBERED)
        level = outlook(forecaster, history, 1, (), {}, self._keeps).level
        fitted = Fitted(forecaster, (latest.first, latest.sales), level, [])
        if level > 0 and not self._lasts_a_day:
            self._ladder.usual(fitted, level)
        return fitted

    @property
    def _keeps(self) -> bool:
        return (self.lifetime or np.inf) > _KEEPS

    def _outlook(
        self, history: History, count: int, closed: Sequence[int], expected: dict[int, float]
    ) -> tuple[Fitted, Outlook]:
        """If a weekday has closed or opened since the fit, this fits again, and keeps that."""
        fitted, history = self._fitted, self._ordinary(self._lengthened(history), expected)
        shut, weeks = zeros_in(history.last(MEMORY)).closed, history.last(7)
        was_shut = fitted.forecaster.factors == 0
        sold = np.bincount(weeks.weekdays, weeks.sales > 0, 7) > 0
        if (shut & ~was_shut).any() or (sold & was_shut).any():
            if (key := tuple(shut | (was_shut & ~sold))) not in self._for_new_weeks:
                self._for_new_weeks[key] = self._fitted_to(history)
            fitted = self._for_new_weeks[key]
        return fitted, outlook(fitted.forecaster, history, count, closed, expected, self._keeps)

    def _orders(
        self, history: History, closed: Sequence[int], expected: dict[int, float]
    ) -> tuple[Orders, Outlook]:
        """Today's order as a function of the stock, and the outlook that it rests on."""
        fitted, view = self._outlook(history, self._reach + 10, closed, expected)
        forecaster, lead = fitted.forecaster, self.lead_time
        if view.means[lead] <= 1e-3 * min(fitted.level, 1.0):
            return lambda stock: 0.0, view
        if self._lasts_a_day:
            demands = forecaster.demand(view.means[lead], weekday_of(history.next_day + lead))
            return lambda stock: newsvendor_order(
                self, demands, stock[0] * (not lead), forecaster.whole
            ), view
        ordering, day, level = self._ladder.for_today(fitted, view, history.next_day)
        # However the policy reckons, stock beyond several times all that could sell needs no more.
        cover = view.means[: self._reach].sum() * (1 + 3 * bool(self.fixed_order_cost))
        most = 3 * cover + forecaster.demand(view.means[: self._reach].max())[-1] + self.max_backlog
        most += self.pack_size or 0

        def order(stock: Array) -> float:
            lasting = np.maximum(stock[lead if self.lifetime else 0 :], 0).sum()
            amount = min(ordering.order(stock, day, level), most - lasting)
            return float(self.orderable(np.array(amount), forecaster.whole))

        return order, view

    def _lengthened(self, history: History) -> History:
        """A short `recent`, with the fitted days that came before it."""
        first, sales = self._fitted.history
        if len(history.sales) >= len(sales) or history.first <= first:
            return history
        earlier = np.full(history.first - first, np.nan)
        earlier[: len(sales)] = sales[: len(earlier)]
        flags = np.append(np.zeros(len(earlier), dtype=bool), history.sold_out)
        shelves = history.shelves
        if shelves is not None:  # the fitted days are demands already, which no shelf limits
            shelves = np.append(np.full(len(earlier), np.inf), shelves)
        return History(first, np.append(earlier, history.sales), flags, shelves)

    @staticmethod
    def _ordinary(history: History, expected: dict[int, float]) -> History:
        """Past promotions say nothing of usual demand. But a forecast for most days is none."""
        special = np.isin(history.days, list(expected))
        if not special.any() or special[-_REMEMBERED:].mean() > 0.5 or special.mean() > 0.5:
            return history
        return history._replace(sales=np.where(special, np.nan, history.sales))

    def _means(self, more: Any = None) -> dict[int, float]:
        return _by_day(self.expected) | amounts_by_day("expected", more)

    def _closed_days(self, more: Any = ()) -> list[int]:
        days = _days_of(self.closed)
        return days + (day_numbers("closed", more).tolist() if np.size(more) else [])

    def _checked_stock(self, stock: Any) -> Array:
        amounts = checks.finite_array("stock", stock).ravel()
        if len(amounts) != self.stock_entries:
            raise ValueError(
                f"stock has {len(amounts)} number(s), and needs {self.stock_entries}: what is "
                "on the shelf by age, oldest first, and then the open orders, soonest first"
            )
        if amounts[0] < -self.max_backlog or (amounts[1:] < 0).any():
            raise ValueError(
                f"stock is {amounts}; only its first number may be negative, down to -max_backlog"
            )
        return amounts


def _days_of(dates: Iterable[str]) -> list[int]:
    """For dates that are already checked, which `day_numbers` would parse again at each order."""
    return np.array(list(dates), dtype="datetime64[D]").astype(int).tolist()


def _by_date(name: str, given: Any) -> dict[str, float]:
    """A user's dated figures, checked, in the form in which they are shown and saved."""
    return {str(date_of(day)): amount for day, amount in amounts_by_day(name, given).items()}


def _by_day(amounts: dict[str, float]) -> dict[int, float]:
    return dict(zip(_days_of(amounts), amounts.values(), strict=True))


def advice(
    planner: Planner, stock: Any, recent: Any, closed: Any, sold_out: Any, expected: Any
) -> tuple[float, Outlook]:
    """`Planner.order`, with the outlook that it rests on. A `stock` of None was not counted."""
    days = planner._closed_days(closed)
    counted = None if stock is None else planner._checked_stock(stock)
    history = planner._history(recent, "recent", days, sold_out)
    order, view = planner._orders(history, days, planner._means(expected))
    amount = order(np.zeros(planner.stock_entries) if counted is None else counted)
    planner._note_shelves(history.next_day, counted, amount, view.means)
    return amount, view
