"""A day's demand: a smoothed level, times its weekday's factor, plus an error like the past's.

Intermittent demand, which is often zero, is instead a chance of a sale and a size like past sales'.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from falp.agents.storage.archive import saved
from falp.apps.planning import sell_outs
from falp.apps.planning.history import History, zeros_in
from falp.envs.core import Array
from falp.utils.compiler import compiled
from falp.utils.numerics import rms

LEAST_DAYS = 14

_RATES = (0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45)  # of exponential smoothing
_BLENDS = (0.4, 0.7, 1.0)  # the quick level's share, the rest being the slow one's
_LUCKY_DAYS = 60  # of history, at which a smoothing's handicap equals its rate
_SLOW_RATE = 0.015
MEMORY = 730  # days
_WARM_UP = 7
_EMPIRICAL_DAYS, _EMPIRICAL_MEAN = 100, 5.0  # below these, past errors are too few or too lumpy
_QUANTILES = 400
_CHANCES = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
_FARTHEST = 30  # deviations. No distribution has its last quantile beyond that
_OUTLIER, _ALARM = 4.0, 2.5  # deviations of one day, and of the last few
_ALARM_RATE = 0.25
_BUSY = 10  # units a day, from which a day with no sale is a mishap and no sign of a shift
_MODERATE = 0.07, 0.7  # a rate and a blend
_IMPUTATIONS = 4
_STEADY = 0.5  # of chance's deviation, below which demand is taken to come from regular customers
_LARGEST_ERROR = 8  # times the typical one. A burst's first days would otherwise set the spread
_INTERMITTENT = 0.12  # the share of days with no sale, from which demand counts as intermittent
_LUMPY = 2.6  # units in a mean sale, beyond which they are not taken to be bought one at a time
_FACTOR_RATE = 0.003  # weekly patterns change over seasons and years
_PATTERN = 0.2  # the deviation of the weekdays' factors in a typical shop that has a weekly pattern
_OFTEN_ZERO = 0.15  # of a typical weekday's days
_LEAST_ERRORS = 8  # on each weekday, for its spread to be judged
_FALSE_ALARMS = 0.01  # how often equal spreads are taken to differ


@saved("forecaster")
@dataclass(frozen=True, eq=False)
class Forecaster:
    factors: Array  # for each weekday, with a mean of 1 over the open ones
    zero_closes: Array  # the weekdays on which a zero can only be a closure
    whole: bool
    rate: float
    blend: float
    power: float  # an error's deviation is `spread` times the mean to this power
    spread: float
    errors: Array  # in deviations
    weekday_spreads: Array = field(default_factory=lambda: np.ones(7))  # which multiply `spread`
    sizes: Array = field(default_factory=lambda: np.empty(0))  # of past sales, if intermittent
    pace: float = 1.0  # multiplies the rates, since rare sales tell little in a day

    @classmethod
    def fitted(cls, history: History, lead_time: int) -> "Forecaster":
        """With the smoothing that would have forecast best, as far ahead as an order must."""
        history = _from_first_sale(history.last(MEMORY))
        known, closed = history.sales[~np.isnan(history.sales)], zeros_in(history).closed
        history, ahead = _without_gaps(history), min(max(lead_time, 1), _WARM_UP)
        closes, whole = _zero_closes(history), bool((known % 1 == 0).all())
        blank = cls(
            _weekday_factors(history, closes, closed),
            closes,
            whole,
            *_MODERATE,
            0.5,
            np.inf,
            np.zeros(1),
        )
        blank, seen = blank._with_errors(history, ahead), history
        # Demand on the days that sold out, and the forecast, each depend on the other.
        drawn, least = seen, blank._least_spread(seen)
        for _ in range(_IMPUTATIONS * sell_outs.may_have_sold_out(seen)):
            history, drawn = blank._imputed(seen, history, least)
            if history is seen:
                break
            blank = replace(blank, factors=_weekday_factors(history, closes, closed))
            blank = blank._with_errors(history, ahead, drawn)
        # A short history cannot tell smoothings apart, and keeps a moderate one.
        if len(known) >= 8 * 7 and (known > 0).sum() >= 4 * 7:
            trials = [replace(blank, rate=r, blend=b) for r in _RATES for b in _BLENDS]
            blank = min(trials, key=lambda trial: trial._loss(history, ahead))
        if history is not seen:
            drawn = blank._imputed(seen, history, least)[1]
        return blank._with_errors(history, ahead, drawn)

    def demands(self, history: History) -> History:
        """The sales as evidence of demand: with closures left out, and sold-out days raised.

        Its `sold_out` has the days that were given as such, or else those that were inferred.
        """
        seen = history = _without_gaps(history)
        least = self._least_spread(seen)
        for _ in range(_IMPUTATIONS * sell_outs.may_have_sold_out(seen)):
            if (history := self._imputed(seen, history, least)[0]) is seen:
                break
        return history

    def levels(self, history: History) -> Array:
        """The level after each day of these `demands`, from that day and earlier ones alone."""
        weekdays = history.weekdays
        sales, factors = self._informative(history), self.factors[weekdays]
        levels = self._smoothed(sales, factors)
        if self.spread == np.inf:  # errors are not known yet
            return levels
        expected = np.append(0.0, levels[:-1]) * factors
        # A freak day should not set next week's orders.
        deviations = self._deviation(expected) * self.weekday_spreads[weekdays]
        ceilings = np.maximum(
            expected + _OUTLIER * deviations, 2 * np.maximum(expected, self._lump)
        )
        ceilings[:_WARM_UP] = np.inf
        sales = np.minimum(sales, ceilings)
        levels = self._smoothed(sales, factors)
        # But a shift that chance cannot explain is followed at once, however slow the smoothing.
        idle = (sales == 0) & (expected >= _BUSY) & (self._lump == 0)
        shift = _smoothed(np.where(idle, np.nan, sales), factors, _ALARM_RATE) - levels
        chance = _ALARM * self._deviation(levels) * math.sqrt(_ALARM_RATE / (2 - _ALARM_RATE))
        chance += 2 * _ALARM_RATE * self._lump  # two large sales in a row are no shift either
        return levels + shift - np.clip(shift, -chance, chance)

    def demand(self, mean: float, weekday: int | None = None) -> Array:
        """Equally likely demands of a day with this mean, sorted."""
        from scipy.special import betainc, gammaincinv

        if not mean > 0:
            return np.zeros(_QUANTILES)
        size = self.sizes.mean() if len(self.sizes) else 0.0
        if mean < size and self._is_lumpy:
            # A part of a quantile is a smaller sale, which keeps the mean of a rare one.
            places = (_CHANCES - 1) * size / mean + 1
            amounts = np.quantile(self.sizes, np.clip(places, 0, 1), method="inverted_cdf")
            amounts = amounts * np.clip(places * _QUANTILES * mean / size + 0.5, 0, 1)
            return np.rint(amounts) if self.whole else amounts
        spread = self.spread * (1.0 if weekday is None else self.weekday_spreads[weekday])
        variance = max(spread * mean**self.power, 1e-3 * mean) ** 2
        if len(self.errors) >= _EMPIRICAL_DAYS and (mean >= _EMPIRICAL_MEAN or not self.whole):
            return np.maximum(mean + np.sqrt(variance) * self._error_quantiles, 0.0)
        if self.whole and mean < _EMPIRICAL_MEAN and (variance > 0.7 * mean or mean < size):
            success = min(mean / variance, 0.999)
            # This is a negative binomial's distribution function. SciPy inverts it far more slowly.
            counts = np.arange(1, mean + _FARTHEST * math.sqrt(mean / success) + 2)
            at_most = betainc(mean * success / (1 - success), counts, success)
            return np.searchsorted(at_most, _CHANCES).astype(float)
        return gammaincinv(mean**2 / variance, _CHANCES) * variance / mean

    def _least_spread(self, seen: History) -> float:
        """The least deviation of demand, as a multiple of that of customers who come by chance.

        A product that mostly sells out shows small errors, although its demand varies as usual.
        One that regular customers buy does too, but its worst days are not far below the others.
        """
        if seen.shelves is None:
            return 1.0
        sales, means, _ = self._pairs(seen, 1)
        errors = (sales - means) / self._deviation_by_chance(means)
        return float(sell_outs.deviation_of_low_days(errors) > _STEADY)

    def _imputed(self, seen: History, guess: History, least: float) -> tuple[History, History]:
        """`seen` with the mean demand of each day that sold out, and with a draw of that demand.

        The forecasts come from the last `guess`. If no day sold out, both are `seen` itself.
        """
        levels = self.levels(guess)
        means = np.append(levels[0], levels[:-1]) * self.factors[seen.weekdays]
        deviations = self._deviation(means)
        # The allowance for a short history is left out, or each round would add it again.
        deviations *= self.weekday_spreads[seen.weekdays] / _allowance(len(self.errors))
        deviations = np.maximum(deviations, least * self._deviation_by_chance(means))
        chances = 1.0 * (seen.emptied | seen.sold_out)
        # Lumpy sales are far from normal, and their usual size would pass for a ceiling.
        if seen.shelves is not None and not self._is_lumpy:
            sales = self._informative(seen)
            inferred = sell_outs.chances_of_selling_out(sales, means, deviations, self.whole)
            chances = np.where(np.isnan(seen.shelves), inferred, chances)
        if not chances.any():
            return seen, seen
        expected, drawn = sell_outs.demands_behind(
            seen.sales, chances, means, deviations, self.whole
        )
        return seen._replace(sales=expected, sold_out=chances > 0.5), seen._replace(sales=drawn)

    def _informative(self, history: History) -> Array:
        weekdays = history.weekdays
        closed = (history.sales == 0) & self.zero_closes[weekdays]
        return np.where(closed | (self.factors[weekdays] == 0), np.nan, history.sales)

    def _smoothed(self, sales: Array, factors: Array) -> Array:
        rates = self.pace * self.rate, self.pace * _SLOW_RATE
        quick, slow = (_smoothed(sales, factors, rate) for rate in rates)
        return self.blend * quick + (1 - self.blend) * slow

    @cached_property
    def _error_quantiles(self) -> Array:
        return np.quantile(self.errors, _CHANCES)

    @property
    def _is_lumpy(self) -> bool:
        return len(self.sizes) > 0 and (self.sizes.mean() > _LUMPY or not self.whole)

    @cached_property
    def _lump(self) -> float:
        """A large sale of an intermittent product, which is no freak."""
        return float(np.quantile(self.sizes, 0.9)) if len(self.sizes) else 0.0

    def _deviation(self, means: Array) -> Array:
        return self.spread * np.maximum(means, float(self.whole)) ** self.power

    def _deviation_by_chance(self, means: Array) -> Array:
        """A Poisson count's. Goods that are weighed have no such law, and get a small share."""
        return np.sqrt(means) if self.whole else 0.05 * means

    def _pairs(
        self, history: History, ahead: int, actual: History | None = None
    ) -> tuple[Array, Array, Array]:
        """Sales, or the `actual` ones, their forecasts from `ahead` days before, and weekdays."""
        sales = self._informative(history if actual is None else actual)[_WARM_UP:]
        means = (np.roll(self.levels(history), ahead) * self.factors[history.weekdays])[_WARM_UP:]
        known = ~np.isnan(sales)
        weekdays = history.weekdays[_WARM_UP:][known]
        # A forecast near zero would make any error look huge. But a quiet weekday's is rightly low.
        least = 0.1 * sales[known].mean() * self.factors[weekdays] + 1e-9 if known.any() else 1
        return sales[known], np.maximum(means[known], least), weekdays

    def _loss(self, history: History, ahead: int) -> float:
        sales, means, _ = self._pairs(history, ahead)
        # A power below 2 resists freak days, but among many zeros it favours low forecasts.
        loss = float(np.sum(np.abs(sales - means) ** (2 if len(self.sizes) else 1.5)))
        # In a few months a quick smoothing often wins by luck, so it starts with a handicap.
        return loss * (1 + self.rate * self.blend * (_LUCKY_DAYS / (len(sales) + _WARM_UP)) ** 2)

    def _with_errors(
        self, history: History, ahead: int, drawn: History | None = None
    ) -> "Forecaster":
        sales, means, weekdays = self._pairs(history, ahead, drawn)
        if len(sales) < 2 or (sales == means).all():
            return replace(self, spread=0.0)

        def surprise(power: float) -> float:
            return (
                np.log(np.mean(np.abs(sales - means) / means**power)) + power * np.log(means).mean()
            )

        power = min((0.5, 0.75, 1.0), key=surprise)
        # A short history keeps a Poisson count's power, unless its days clearly call for another.
        if len(sales) < _EMPIRICAL_DAYS and len(sales) * (surprise(0.5) - surprise(power)) < 2:
            power = 0.5
        errors = (sales - means) / means**power
        largest = _LARGEST_ERROR * np.quantile(np.abs(errors), 0.7) or np.inf
        # Days count by their forecasts, so zeros on quiet weekdays or long ago count for little.
        zeros = float(np.average(sales == 0, weights=means))
        sizes = history.sales[history.sales > 0] if zeros >= _INTERMITTENT else np.empty(0)
        fitted = replace(self, sizes=sizes, pace=min(max(3 * (1 - zeros), 0.1), 1.0))
        errors = np.clip(errors, -largest, np.maximum(largest, 2 * fitted._lump / means**power))
        sold = sales > 0  # a few zeros would make their weekdays look erratic
        spreads = np.ones(7) if len(sizes) else weekday_spreads(errors[sold], weekdays[sold])
        errors = errors / spreads[weekdays]
        spread = rms(errors)
        honest = spread * _allowance(len(sales))
        errors = (errors - errors.mean()) / spread
        return replace(fitted, power=power, spread=honest, errors=errors, weekday_spreads=spreads)


def _allowance(days: int) -> float:
    """Errors look too small by this factor, since the weekdays' factors were fitted to them."""
    return math.sqrt(1 + min(7 / days, 1.0))


@compiled
def _smoothed(sales: Array, factors: Array, rate: float) -> Array:
    """Exponentially weighted sales over weighted factors, which needs no starting level."""
    levels = np.zeros(len(sales))
    total = weight = 0.0
    for day in range(len(sales)):
        if not np.isnan(sales[day]):
            total = (1 - rate) * total + sales[day]
            weight = (1 - rate) * weight + factors[day]
        if weight:
            levels[day] = total / weight
    return levels


def _without_gaps(history: History) -> History:
    gaps = zeros_in(history).unexplained | (history.sold_out & (history.sales == 0))
    return history._replace(sales=np.where(gaps, np.nan, history.sales))


def _from_first_sale(history: History) -> History:
    """A product that was launched late has zeros that say nothing."""
    sold = np.flatnonzero(history.sales > 0)
    late = len(sold) and sold[0] >= LEAST_DAYS and len(sold) > (len(history.sales) - sold[0]) / 2
    return history.last(max(len(history.sales) - sold[0], LEAST_DAYS)) if late else history


def _zero_closes(history: History) -> Array:
    """The weekdays on which a zero can only be a closure."""
    if _zero_share(history) > _OFTEN_ZERO:
        return np.zeros(7, dtype=bool)
    zeros = np.nan_to_num(history.sales) == 0
    # Zeros on several days in a row are a holiday, and no sign of a slow seller.
    padded = np.pad(zeros, 2)
    threes = padded[:-2] & padded[1:-1] & padded[2:]
    counted = ~(threes[:-2] | threes[1:-1] | threes[2:]) & ~np.isnan(history.sales)
    days = [history.sales[counted & (history.weekdays == day)] for day in range(7)]
    return np.array(
        [
            len(d) > 0
            and (d == 0).mean() <= max(0.04, 1.01 / len(d)) * (len(d) > 1)
            and np.median(d) >= 4
            for d in days
        ]
    )


def _weekday_factors(history: History, closes: Array, closed: Array) -> Array:
    """Each weekday's share, shrunk towards the others' as far as noise could explain the gaps."""
    weekdays = history.weekdays
    sales = np.where((history.sales == 0) & closes[weekdays], np.nan, history.sales)
    known = ~np.isnan(sales)
    counts, totals = (np.bincount(weekdays[known], each, 7) for each in (None, sales[known]))
    # A weekday with no sales is closed, unless a slow seller could well have missed them all.
    zeros = _zero_share(history)
    usual = min(totals.sum() / max(counts.sum(), 1), -math.log(zeros + 1e-300))  # buyers in a day
    shut = closed | (counts == 0) | ((totals == 0) & (counts * usual > 5))
    known &= ~shut[weekdays]
    if not totals[~shut].any():
        return np.ones(7)
    window = np.convolve(np.ones(7), np.ones(21))
    around = [
        np.convolve(each, window)[13 : 13 + len(sales)]
        for each in (np.where(known, sales, 0), known)
    ]
    levels = (around[0] / np.maximum(around[1], 1e-9))[known]
    weights = ((1 - _FACTOR_RATE) ** np.arange(len(sales))[::-1])[known]
    sales, weekdays = sales[known], weekdays[known]
    exposures = np.bincount(weekdays, weights * levels, 7) + 1e-12
    factors = np.bincount(weekdays, weights * sales, 7) / exposures
    residuals = (weights * (sales - levels * factors[weekdays])) ** 2
    noise = residuals.sum() / (exposures**2).sum() * len(sales) / max(len(sales) - 7, 1)
    # A few large sales often make a false pattern, so there the evidence must be stronger.
    gaps = np.var(factors[~shut])
    signal = max(gaps - noise * (1 + 1.5 * (zeros > 0.5)), 0.0) * _chance_of_pattern(gaps, noise)
    # A quiet weekday has small errors too, and so is shrunk less.
    trust = signal / (signal + noise * np.minimum(factors + 0.01, 1.0) + 1e-300)
    factors = np.where(shut, 0.0, 1 + (factors - 1) * trust)
    return factors / factors[~shut].mean()


def _chance_of_pattern(gaps: float, noise: float) -> float:
    """That weekdays differ, from even odds, given the variances of their factors and of noise."""
    from scipy.special import expit

    def log_likelihood(variance: float) -> float:
        return -3 * math.log(variance) - 3.5 * gaps / variance  # seven factors, less their mean

    return float(expit(log_likelihood(noise + _PATTERN**2) - log_likelihood(noise + 1e-12)))


def weekday_spreads(errors: Array, weekdays: Array) -> Array:
    """Each weekday's deviation over that of all, if Levene's test finds that they differ."""
    from scipy import stats

    judged = np.flatnonzero(np.bincount(weekdays, minlength=7) >= _LEAST_ERRORS)
    groups, spreads = [errors[weekdays == day] for day in judged], np.ones(7)
    if len(groups) < 2 or not any(np.ptp(np.abs(each - np.median(each))) for each in groups):
        return spreads
    if (test := stats.levene(*groups)).pvalue < _FALSE_ALARMS:
        variances = np.array([np.mean(each**2) for each in groups]) / np.mean(errors**2)
        # The logarithms are shrunk towards zero by the share of their gaps that is chance.
        spreads[judged] = np.maximum(variances, 0.01) ** (0.5 - 0.5 / test.statistic)
    return spreads


def _zero_share(history: History) -> float:
    """Of a typical weekday's days, so that weekdays which are closed do not count."""
    days = [history.sales[history.weekdays == day] for day in range(7)]
    shares = [(each == 0).sum() / (each >= 0).sum() for each in days if (each > 0).any()]
    return float(np.median(shares)) if shares else 1.0
