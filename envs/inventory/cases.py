"""A day's demand, and the part of it that takes the newest stock, as lists of weighted cases."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from falp.envs.core import Array
from falp.envs.inventory.demand import Demand

_MAX_CASES = 5000
_USUAL_CASES = 64
_SPLITS = 3  # points of the binomial, where there are too many cases to list


class Cases(NamedTuple):
    """Arrays of (days, cases), padded with cases of no weight."""

    demand: Array
    from_newest: Array
    weights: Array


def split(demand: Array, share: float, whole: bool, level: Array) -> Array:
    """Whole demand splits binomially, at this quantile, and other demand in proportion."""
    if not whole or share in (0, 1):
        return share * demand
    from scipy.stats import binom

    return binom.ppf(level, demand, share)


def exact_cases(days: Sequence[Demand], share: float, whole: bool) -> Cases | None:
    """None if some day's demand is continuous, or has too many cases."""
    splits = whole and 0 < share < 1
    counts = [(day.values + 1).sum() if splits else len(day.values) for day in days]
    if not all(day.discrete for day in days) or max(counts) > _MAX_CASES:
        return None
    return _padded([_listed(day, share, splits) for day in days])


def usual_cases(days: Sequence[Demand], share: float, whole: bool, count: int) -> Cases:
    """Few enough for a lookahead: the exact cases, thinned if need be, or else strata."""
    if (cases := exact_cases(days, share, whole)) is not None:
        return _padded([_thinned(*day) for day in zip(*cases, strict=True)])
    return _padded([_strata(day, share, whole and 0 < share < 1, count) for day in days])


def _thinned(demand: Array, newest: Array, weights: Array) -> tuple[Array, Array, Array]:
    """At most `_USUAL_CASES` cases. Each that is dropped gives its weight to the nearest kept."""
    kept = np.sort(np.argsort(-weights)[:_USUAL_CASES])
    if weights[kept].sum() < 0.95:
        # The likeliest cases miss too much, so take cases from the whole range instead. Spacing
        # them by the roots of their weights gives the tails more than their share.
        marks = (np.arange(_USUAL_CASES) + 0.5) / _USUAL_CASES * np.sqrt(weights).sum()
        kept = np.unique(np.searchsorted(np.cumsum(np.sqrt(weights)), marks))
    distances = np.abs(demand[:, None] - demand[kept]) + 0.5 * np.abs(
        newest[:, None] - newest[kept]
    )
    return demand[kept], newest[kept], np.bincount(distances.argmin(axis=1), weights, len(kept))


def _listed(day: Demand, share: float, splits: bool) -> tuple[Array, Array, Array]:
    chances = np.diff(day.levels, prepend=0.0)
    if not splits:
        return day.values, share * day.values, chances
    from scipy.stats import binom

    repeats = day.values.astype(int) + 1
    demand, newest = np.repeat(day.values, repeats), np.concatenate(list(map(np.arange, repeats)))
    return demand, newest, np.repeat(chances, repeats) * binom.pmf(newest, demand, share)


def _strata(day: Demand, share: float, splits: bool, count: int) -> tuple[Array, Array, Array]:
    nodes, weights = day.quadrature(count)
    if not splits:
        return nodes, share * nodes, weights
    points, chances = np.polynomial.hermite_e.hermegauss(_SPLITS)
    demand = np.repeat(nodes, _SPLITS)
    newest = share * demand + np.tile(points, len(nodes)) * np.sqrt(share * (1 - share) * demand)
    return demand, np.clip(newest, 0, demand), np.outer(weights, chances / chances.sum()).ravel()


def _padded(days: list[tuple[Array, Array, Array]]) -> Cases:
    table = np.zeros((3, len(days), max(len(day[0]) for day in days)))
    for number, day in enumerate(days):
        table[:, number, : len(day[0])] = day
    return Cases(*table)
