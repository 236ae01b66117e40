"""Which days sold out when nobody says so, and what the demand was on them.

A day's sales are the lesser of its demand and the units on the shelf. If those units are known, so
is the answer. Otherwise the shelf shows as a ceiling, which sales often reach and hardly ever pass.
A hidden Markov model looks for it. Its state on a day is one of three kinds:

- a ceiling at some height over the forecast, as when the shop follows a planner;
- a ceiling of a fixed number of units, as when it bakes the same number every day;
- no ceiling, with demand that varies as much as usual, or less.

An error is a day's sales less its forecast, in standard deviations of demand. Demand is taken to be
normal, and the errors' likelihoods are given as ratios to that with no ceiling.
"""

import math

import numpy as np

from falp.apps.planning.history import History
from falp.envs.core import Array
from falp.utils.compiler import compiled, helper

_HEIGHTS = np.arange(-1.0, 1.9, 0.15)  # of a ceiling over the forecast, in deviations
_JITTER = 0.2  # the deviation of a day's shelf from that height
_DRIFT = 0.1  # the chance that the ceiling moves up by one height in a day, and that it moves down
_FIXED_CEILINGS = 8  # the commonest sales are tried as such
_CALM = np.array([1.0, 0.7, 0.5])  # the deviations of demand with no ceiling, over the usual one
_PRIOR = 0.2, 0.1, 0.7  # the chances of the three kinds of state
_SWITCH = 0.004  # the chance that a day's state is drawn afresh
_EXCEPTION = 0.02  # the chance that a day ignores its ceiling, as after an extra delivery
_FALSE_ALARM = 0.15  # the chance of no ceiling, above which a day is not taken to have sold out
_LEAST_MEAN = 1.5  # units, below which sales are too few to show a ceiling
_STANDING = 0.85  # the share of days that repeat their sales, from which those are a standing order
_STANDING_DAYS = 28  # in a row that make one too
_LOW_DAYS = 0.3  # the share of days with the lowest errors, which a ceiling leaves as they were
_NORMAL_SHORTFALL = 0.635  # how far such errors lie below the highest of them, if demand is normal
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the unit interval


def may_have_sold_out(history: History) -> bool:
    """Not if the user says that no day did, or if the sales are a standing order."""
    if history.shelves is None:
        return bool(history.sold_out.any())
    return not is_standing_order(history.sales)


def is_standing_order(sales: Array) -> bool:
    """Whether nearly all days, or all of the latest, sold just what they sold a week or two before.

    That is what a regular customer asks for, and to stock more would only add waste.
    """
    repeats = sales[7:] == sales[:-7]
    repeats[7:] |= sales[14:] == sales[:-14]  # so that one exception does not count twice
    same = repeats[sales[7:] + sales[:-7] > 0]
    return bool(same.size and (same.mean() >= _STANDING or same[-_STANDING_DAYS:].all()))


def deviation_of_low_days(errors: Array) -> float:
    """The standard deviation of demand, judged from the days that were least likely to sell out."""
    low = np.sort(errors)[: int(_LOW_DAYS * len(errors)) + 1]
    return float((low[-1] - low).mean() / _NORMAL_SHORTFALL) if len(low) else 0.0


def chances_of_selling_out(sales: Array, means: Array, deviations: Array, whole: bool) -> Array:
    """For each day, from the sales alone. It is 0 unless the day clearly had a ceiling."""
    from scipy.special import ndtr

    chances = np.zeros(len(sales))
    judged = (sales > 0) & (means >= _LEAST_MEAN) & (deviations > 0)
    if not judged.any():
        return chances
    sales = sales[judged]
    errors = np.clip((sales - means[judged]) / deviations[judged], -4, 4)
    # This is one unit in deviations. Amounts that are weighed still tie if they meet a ceiling.
    unit = 1 / deviations[judged] if whole else np.full(len(sales), 0.02)
    # Every demand from the ceiling upwards gives the same sales, which makes those more likely.
    pile_up = ndtr(unit / 2 - errors) / _density(errors)
    amounts, counts = np.unique(sales, return_counts=True)
    fixed = amounts[np.argsort(-counts, kind="stable")[:_FIXED_CEILINGS]]
    chances[judged] = _chances(sales, errors, unit, pile_up, fixed)
    return chances


def demands_behind(
    sales: Array, chances: Array, means: Array, deviations: Array, whole: bool
) -> tuple[Array, Array]:
    """Each day's mean demand given its sales and its chance of selling out, and a draw of it.

    Means vary less than demands do, so the errors of a forecast are measured on the draws.
    """
    from scipy.special import ndtr, ndtri

    days = np.flatnonzero(chances)
    sold = sales[days]
    chance = chances[days]
    mean = means[days]
    deviation = deviations[days] + 1e-12
    least = np.clip((sold - 0.5 * whole - mean) / deviation, -6, 6)
    tail = ndtr(-least)
    expected = sales.copy()
    expected[days] += chance * np.maximum(mean + deviation * _density(least) / tail - sold, 0)
    # A draw under the chance says that the day sold out, and then picks a quantile of the tail.
    draws = days * _GOLDEN % 1 / chance
    quantiles = mean - deviation * ndtri(tail * np.maximum(1 - draws, 1e-9))
    drawn = sales.copy()
    drawn[days] = np.where(draws < 1, np.maximum(sold, quantiles), sold)
    return expected, drawn


def _density(errors: Array) -> Array:
    return np.exp(-(errors**2) / 2) / math.sqrt(2 * math.pi)


@compiled
def _chances(sales: Array, errors: Array, unit: Array, pile_up: Array, fixed: Array) -> Array:
    """The forward-backward algorithm. The states are the heights, the `fixed` ceilings and none."""
    days = len(sales)
    moving = len(_HEIGHTS)
    capped = moving + len(fixed)
    start = np.full(capped + len(_CALM), _PRIOR[1] / len(fixed))
    start[:moving] = _PRIOR[0] / moving
    start[capped:] = _PRIOR[2] / len(_CALM)
    reached, likelihoods = _likelihoods(sales, errors, unit, pile_up, fixed)
    forward = np.empty_like(likelihoods)
    belief = start.copy()
    for day in range(days):
        belief *= likelihoods[day]
        belief /= belief.sum()
        forward[day] = belief
        _drift(belief)
        for state in range(len(start)):
            belief[state] += _SWITCH * (start[state] - belief[state])
    chances = np.zeros(days)
    backward = np.ones(len(start))
    for day in range(days - 1, -1, -1):
        total = uncapped = sold_out = afresh = 0.0
        for state in range(len(start)):
            weight = forward[day, state] * backward[state]
            total += weight
            uncapped += weight * (state >= capped)
            sold_out += weight * reached[day, state] / likelihoods[day, state]
            backward[state] *= likelihoods[day, state]
            afresh += start[state] * backward[state]
        if uncapped < _FALSE_ALARM * total:
            chances[day] = sold_out / total
        _drift(backward)
        for state in range(len(start)):
            backward[state] = (1 - _SWITCH) * backward[state] / afresh + _SWITCH
    return chances


@helper
def _likelihoods(
    sales: Array, errors: Array, unit: Array, pile_up: Array, fixed: Array
) -> tuple[Array, Array]:
    """For each day and state, the part of the likelihood in which it sold out, and the whole."""
    moving = len(_HEIGHTS)
    reached = np.zeros((len(sales), moving + len(fixed) + len(_CALM)))
    whole = np.empty_like(reached)
    for day in range(len(sales)):
        # The shelf is logistic around its height, and rounding it to units adds to its variance.
        scale = math.sqrt(3 * _JITTER**2 + unit[day] ** 2 / 4) / math.pi
        odds = math.exp((errors[day] - _HEIGHTS[0]) / scale)
        step = math.exp((_HEIGHTS[0] - _HEIGHTS[1]) / scale)
        for state in range(moving + len(fixed)):
            if state < moving:
                under = 1 / (1 + odds)
                density = under * (1 - under) / scale
                odds *= step
            else:
                under = 1.0 * (sales[day] < fixed[state - moving])
                density = (sales[day] == fixed[state - moving]) / unit[day]
            reached[day, state] = (1 - _EXCEPTION) * density * pile_up[day]
            whole[day, state] = reached[day, state] + (1 - _EXCEPTION) * under + _EXCEPTION
        for state, calm in enumerate(_CALM, moving + len(fixed)):
            narrower = math.exp(errors[day] ** 2 * (1 - calm**-2) / 2) / calm
            whole[day, state] = (1 - _EXCEPTION) * narrower + _EXCEPTION
    return reached, whole


@helper
def _drift(weights: Array) -> None:
    """Each height passes a share of its weight to its neighbours."""
    from_below = 0.0
    for height in range(len(_HEIGHTS) - 1):
        upwards = _DRIFT * (weights[height] - weights[height + 1])
        weights[height] += from_below - upwards
        from_below = upwards
    weights[len(_HEIGHTS) - 1] += from_below
