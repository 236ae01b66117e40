"""How the days of the week differ: in their sales, their spread, and what a zero means."""

import math

import numpy as np

from falp.envs.core import Array
from falp.planning.history import History

_FACTOR_RATE = 0.003  # weekly patterns change over seasons and years
_OFTEN_ZERO = 0.15  # of a typical weekday's days
_LEAST_ERRORS = 8  # on each weekday, for its spread to be judged
_FALSE_ALARMS = 0.01  # how often equal spreads are taken to differ


def zero_closes(history: History) -> Array:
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


def weekday_factors(history: History, closes: Array, closed: Array) -> Array:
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
    signal = max(np.var(factors[~shut]) - noise * (1 + 1.5 * (zeros > 0.5)), 0.0)
    # A quiet weekday has small errors too, and so is shrunk less.
    trust = signal / (signal + noise * np.minimum(factors + 0.01, 1.0) + 1e-300)
    factors = np.where(shut, 0.0, 1 + (factors - 1) * trust)
    return factors / factors[~shut].mean()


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
