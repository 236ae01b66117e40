"""`falp.Planner`: a forecast, and policies that our agents fit to it."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from falp.agents.storage import saving
from falp.agents.storage.archive import saved
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.planning.forecast import LEAST_DAYS, Forecaster
from falp.planning.history import History, date_of, day_numbers, weekday_of
from falp.planning.ordering import Ordering, is_quick
from falp.planning.replay import Outcome, replay, weekday_rule
from falp.planning.terms import Terms

_STEP = 1.4  # between the levels that get a policy of their own
_FARTHEST = 8  # steps from the fitted level
_SLOW_SELLER = 5  # units a day, below which their being whole matters
_WEEK = np.arange(4, 11)  # day numbers from a Monday
TRAINING_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class Backtest:
    """The planner and the weekday rule on the same last days, both fitted to those before."""

    planner: Outcome
    rule: Outcome
    dates: Array = field(repr=False)
    forecasts: Array = field(repr=False)
    orders: Array = field(repr=False)  # the planner's


@saved("planner-fit")
@dataclass(frozen=True, eq=False)
class _Fitted:
    forecaster: Forecaster
    history: tuple[int, Array]  # its last weeks, for a `recent` that is short
    level: float
    orderings: list[Ordering]  # for the usual week; it grows when the level leaves their range


@saved("planner")
@dataclass(eq=False, kw_only=True)
class Planner(Terms):
    """Orders for one product, from its sales. It follows their level and their weekly pattern.

    Sales hide demand that was not met, and promotions are not modelled.

    Args:
        lifetime: Days on which a unit can be sold, or None if it keeps.
        lead_time: Days from an order to its delivery; with 0 it comes before that day's sales.
        disposal_cost, lost_sale_cost: Of a unit that expires, and of one that was wanted in vain.
        holding_cost: Of a unit that stays overnight.
        order_cost, fixed_order_cost: Of a unit ordered, and of placing an order.
        max_backlog, backlog_cost: Units of unmet demand that wait, and the cost of a day's wait.
        max_order, pack_size: The largest order, and the units in a pack.
        lifo_share: The share of demand that takes the newest stock.
        discount: Of one day.
        closed: Dates on which the shop was or will be closed.
        seed: Equal seeds give equal fits.

    Raises:
        ValueError: If a term is out of range, or either shortage or surplus costs nothing.

    Example:
        >>> import pandas as pd
        >>> days = pd.date_range("2026-11-02", periods=28)
        >>> sales = pd.Series([10, 10, 10, 10, 10, 30, 0] * 4, days)
        >>> planner = falp.Planner(lifetime=1, lead_time=1, disposal_cost=3, lost_sale_cost=7)
        >>> planner.fit(sales).order([10], sales[:-3])  # on Friday, for Saturday
        30.0
    """

    closed: Any = ()
    seed: int | None = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.closed = tuple(str(date_of(day)) for day in day_numbers("closed", self.closed))
        self.seed = checks.optional_whole("seed", self.seed, 0)
        self._fit: _Fitted | None = None
        self._around_closures: dict[tuple[int, int, tuple[int, ...]], Ordering] = {}

    def fit(self, series: Any) -> Self:
        """Fit the forecast and the policies.

        Args:
            series: A pandas Series of one product's sales, with dates for its index. NaN and days
                that it leaves out are days on which the shop was closed.

        Returns:
            The planner.

        Raises:
            ValueError: If sales are negative, or fewer than 14 days are known.

        Example:
            >>> import pandas as pd
            >>> sales = pd.Series(4, pd.date_range("2026-11-02", periods=28))
            >>> falp.Planner(holding_cost=1, lost_sale_cost=9).fit(sales).forecast(sales, 2)
            array([4., 4.])
        """
        return self._fit_to(History.of(series, "series", self._closed_days()))

    def order(self, stock: Any, recent: Any, closed: Any = ()) -> float:
        """The order to place on the morning after the last day of `recent`.

        Args:
            stock: What is on the shelf that morning, oldest first, and then the open orders,
                soonest first: `lifetime + lead_time - 1` numbers, and at least one.
            recent: Sales up to the day before, as for `fit`. The more the better.
            closed: Further dates of closure. The first order ahead of one fits a policy for it.

        Returns:
            Units, in whole packs if there is a `pack_size`, and whole if sales are. Nothing is
            ordered for a day on which the shop is closed.

        Raises:
            ValueError: If `stock` has another length or is negative.
            RuntimeError: If the planner is not fitted.

        Example:
            >>> import pandas as pd
            >>> sales = pd.Series(4, pd.date_range("2026-11-02", periods=28))
            >>> planner = falp.Planner(lifetime=1, disposal_cost=1, lost_sale_cost=9).fit(sales)
            >>> planner.order([4], sales), planner.order([4], sales, closed=["2026-12-01"])
            (4.0, 0.0)
        """
        days = self._closed_days(closed)
        return self._order(self._checked_stock(stock), History.of(recent, "recent", days), days)

    def forecast(self, recent: Any, days: int = 7) -> Array:
        """The mean demand of each of the `days` that follow `recent`."""
        history = History.of(recent, "recent", closed := self._closed_days())
        ahead = history.next_day + np.arange(checks.whole("days", days))
        factors = self._fitted.forecaster.factors[weekday_of(ahead)] * ~np.isin(ahead, closed)
        return (self._level(history) * factors).round(9)

    def backtest(self, series: Any) -> Backtest:
        """Replay the last 30% of the days, beside an order-up-to level for each weekday.

        Both are fitted afresh to the days before, and each order sees only earlier sales.

        Args:
            series: As for `fit`.

        Returns:
            `planner` and `rule`, each with a day's mean `cost` and `waste` and the `fill_rate`,
            and the `dates` with the planner's `forecasts` and `orders`.

        Raises:
            ValueError: If the first 70% hold fewer than 14 known days.

        Example:
            >>> import pandas as pd
            >>> sales = pd.Series(4, pd.date_range("2026-11-02", periods=28))
            >>> result = falp.Planner(lifetime=1, disposal_cost=1, lost_sale_cost=9).backtest(sales)
            >>> len(result.dates), result.planner.waste
            (9, 0.0)
        """
        history = History.of(series, "series", closed := self._closed_days())
        split = int(TRAINING_SHARE * len(history.sales))
        twin, days = replace(self)._fit_to(history.until(split)), range(split, len(history.sales))
        forecaster = twin._fitted.forecaster

        def planned(stock: Array, day: int) -> Array:
            return np.array([twin._order(stock[0], history.until(day), closed)])

        rule = weekday_rule(self, history, range(split), forecaster.whole)
        ours, theirs = (replay(self, each, history, days) for each in (planned, rule))
        forecasts = (
            forecaster.levels(history)[split - 1 : -1]
            * forecaster.factors[history.weekdays[split:]]
        )
        dates = date_of(history.first) + np.array(days)
        return Backtest(ours.outcome, theirs.outcome, dates, forecasts, ours.orders[:, 0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically, for `falp.load`."""
        saving.save_planner(self, self._fitted, path)

    @property
    def _fitted(self) -> _Fitted:
        if self._fit is None:
            raise RuntimeError("This Planner is not fitted: call fit(series) first")
        return self._fit

    def _fit_to(self, history: History) -> Self:
        if (known := np.isfinite(history.sales).sum()) < LEAST_DAYS:
            raise ValueError(f"series has {known} days of sales to fit on, and needs {LEAST_DAYS}")
        forecaster = Forecaster.fitted(history, self.lead_time)
        level = float(forecaster.levels(history)[-1])
        fitted = _Fitted(forecaster, tuple(history.last(8 * 7)), level, [])  # type: ignore[arg-type]
        for rung in (-1, 0, 1) if is_quick(self) else (0,):
            if level > 0:
                fitted.orderings.append(self._ordering(forecaster, level * _STEP**rung, _WEEK))
        self._fit, self._around_closures = fitted, {}
        return self

    def _order(self, stock: Array, history: History, closed: Sequence[int]) -> float:
        fitted, level, today = self._fitted, self._level(history), history.next_day
        delivery = today + self.lead_time
        if delivery in closed or not fitted.forecaster.factors[weekday_of(delivery)]:
            return 0.0
        if level <= 1e-3 * fitted.level:
            return 0.0
        ordering, day = self._usual_ordering(level), weekday_of(today)
        reach = self.lead_time + (self.lifetime or 7)
        cycle = today + np.arange(7 * math.ceil((reach + 4) / 7))
        shut = np.isin(cycle, closed) & (fitted.forecaster.factors[weekday_of(cycle)] > 0)
        if shut[:reach].any():
            key = fitted.orderings.index(ordering), day, tuple(np.flatnonzero(shut).tolist())
            if key not in self._around_closures:
                self._around_closures[key] = self._ordering(
                    fitted.forecaster, ordering.level, cycle, shut
                )
            ordering, day = self._around_closures[key], 0
        amount = np.array(ordering.order(stock, day, level))
        return float(self.orderable(amount, fitted.forecaster.whole))

    def _usual_ordering(self, level: float) -> Ordering:
        """The policy for the nearest level. Where scale matters, a distant level gets its own."""
        fitted = self._fitted
        rung = round(math.log(level / (fitted.level or 1.0), _STEP))
        slow = fitted.forecaster.whole and level < _SLOW_SELLER
        scale_matters = slow or self.fixed_order_cost or self.pack_size or self.max_order
        if not is_quick(self):
            rung = 4 * round(rung / 4)
        farthest = _FARTHEST if scale_matters else int(is_quick(self))
        rung = int(np.clip(rung, -farthest, farthest))
        wanted = (fitted.level or 1.0) * _STEP**rung
        for ordering in fitted.orderings:
            if math.isclose(ordering.level, wanted):
                return ordering
        fitted.orderings.append(self._ordering(fitted.forecaster, wanted, _WEEK))
        return fitted.orderings[-1]

    def _ordering(
        self, forecaster: Forecaster, level: float, days: Array, shut: Array | bool = False
    ) -> Ordering:
        demands = [forecaster.demand(level, weekday) for weekday in weekday_of(days)]
        open_days = np.broadcast_to(np.logical_not(shut), len(days))
        demands = [demand * is_open for demand, is_open in zip(demands, open_days, strict=True)]
        return Ordering.fitted(self, demands, level, forecaster.whole, self.seed)

    def _level(self, history: History) -> float:
        """A short `recent` is lengthened with the fitted days that came before it."""
        first, sales = self._fitted.history
        if len(history.sales) < len(sales) and history.first > first:
            earlier = np.full(history.first - first, np.nan)
            earlier[: len(sales)] = sales[: len(earlier)]
            history = History(first, np.append(earlier, history.sales))
        return self._fitted.forecaster.level(history)

    def _closed_days(self, more: Any = ()) -> list[int]:
        days = np.array(self.closed, dtype="datetime64[D]").astype(int).tolist()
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
