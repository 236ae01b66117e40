"""A day's demand: a table of quantiles, whichever way the user gave it, and a list of its cases.

A case also says how much of the demand takes the newest stock.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from falp.envs.core import Array
from falp.envs.core.noise import even_points
from falp.utils import checks, notices

_DRAWS = 2**14
_TAIL = 1e-10  # the chance beyond either end of a table
_MAX_NEGATIVE_MASS = 0.01
_MAX_ATOMS = 200_000
_RARE = 1e-5
_MAX_CASES = 5000
_USUAL_CASES = 64
_SPLITS = 3  # points of the binomial, where there are too many cases to list


@dataclass(eq=False)
class Demand:
    """A non-negative distribution.

    A discrete one has an atom at each of `values`, with cumulative probabilities `levels`.
    A continuous one has a quantile function that is linear between those points.
    """

    values: Array
    levels: Array
    discrete: bool

    def __post_init__(self) -> None:
        values, levels = self.values, self.levels
        if self.discrete:
            self._nodes, self._weights = values, np.diff(levels, prepend=0.0)
        else:
            self._nodes, self._weights = (values[1:] + values[:-1]) / 2, np.diff(levels)
        self.mean = float(self._nodes @ self._weights)
        self.std = float(np.sqrt((self._nodes - self.mean) ** 2 @ self._weights))
        mass_above = np.cumsum(self._weights[::-1])[::-1]
        total_above = np.cumsum((self._nodes * self._weights)[::-1])[::-1]
        self._excess_at_nodes = np.maximum(total_above - self._nodes * mass_above, 0.0)

    @classmethod
    def of(cls, demand: Any) -> "Demand":
        """From a SciPy distribution or a sequence of observed demands, less any masked ones."""
        if isinstance(demand, Demand):
            return demand
        if hasattr(demand, "ppf") or hasattr(demand, "icdf"):
            return cls(*tabulate(demand))
        masked = isinstance(demand, np.ma.MaskedArray)
        history = checks.finite_array("demand", demand.filled(0) if masked else demand, low=0)
        if history.ndim == 2 and history.shape[1] == 1:
            history = history[:, 0]
        if masked and history.ndim == 1:
            history = history[~np.ma.getmaskarray(demand).ravel()]
        if history.ndim != 1 or history.size == 0:
            raise ValueError(
                "demand must be a frozen SciPy distribution or a flat, non-empty sequence of "
                f"observed demands; got shape {history.shape}"
            )
        values, counts = np.unique(history, return_counts=True)
        return cls(values, np.cumsum(counts) / len(history), discrete=True)

    @classmethod
    def cycle_of(cls, cycle: Any) -> list["Demand"]:
        """A demand for each day. A plain number is a demand that is sure."""
        days = (
            list(cycle)
            if isinstance(cycle, Sequence | np.ndarray) and not isinstance(cycle, str)
            else []
        )
        if not days:
            raise ValueError(
                "demand_cycle must be a list with a distribution or a history for each day; got "
                f"{cycle!r:.80}"
            )
        demands = []
        for number, day in enumerate(days):
            try:
                demands.append(cls.of([day] if np.isscalar(day) else day))
            except ValueError as error:
                raise ValueError(f"On day {number} of demand_cycle, {error}") from None
        return demands

    @property
    def integer(self) -> bool:
        return self.discrete and bool((self.values == np.rint(self.values)).all())

    def quantile(self, level: Array) -> Array:
        if self.discrete:
            return self.values[np.searchsorted(self.levels, level)]
        return np.interp(level, self.levels, self.values)

    def expected_excess(self, stock: Array) -> Array:
        """E max(demand - stock, 0)."""
        below = np.maximum(self._nodes[0] - stock, 0.0)
        return np.interp(stock, self._nodes, self._excess_at_nodes) + below

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """At most `count` sorted nodes, and their weights, with the distribution's exact mean."""
        if len(self._nodes) <= count:
            return self._nodes, self._weights
        # Strata narrow towards the tails, where shortage costs are decided.
        middle = np.clip(np.cumsum(self._weights) - self._weights / 2, 0, 1)
        stratum = np.minimum(np.arccos(1 - 2 * middle) / np.pi * count, count - 1).astype(int)
        mass = np.bincount(stratum, self._weights)
        total = np.bincount(stratum, self._weights * self._nodes)
        return np.sort(total[mass > 0] / mass[mass > 0]), mass[mass > 0]


def highest_position(days: Sequence[Demand], cover: int, ratio: float, max_order: float) -> float:
    """The newsvendor's level for `cover` days of the busiest day, which no best order exceeds.

    That is Morton's bound for lost sales. A tight `max_order` makes it pay to build stock ahead, so
    the level is raised by the shortfall that such a limit lets build up.
    """
    busiest = max(days, key=lambda day: day.mean + day.std)
    totals = busiest.quantile(even_points(_DRAWS, cover)).sum(axis=1)
    # The margin, of a fifth of the shortage chance and one unit, covers the error of sampling.
    level = float(np.quantile(totals, 1 - 0.8 * (1 - ratio))) + 1
    if max_order < busiest.quantile(np.array(0.99)):
        spare = max(max_order - np.mean([day.mean for day in days]), 0.05 * max_order)
        level += busiest.std**2 / (2 * spare) * -math.log1p(-ratio)
        level += sum(max(day.mean - max_order, 0.0) for day in days)
    return math.ceil(level)


class Table(NamedTuple):
    values: Array
    levels: Array  # cumulative probabilities
    discrete: bool


def tabulate(distribution: Any) -> Table:
    try:
        mean, negative = float(distribution.mean()), float(distribution.cdf(-1e-12))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "demand must be one frozen distribution, such as scipy.stats.poisson(5)"
        ) from error
    if not np.isfinite(mean):
        raise ValueError(f"demand has mean {mean}; check the distribution's parameters")
    if negative > _MAX_NEGATIVE_MASS:
        raise ValueError(
            f"demand is negative with probability {negative:.1%}; use a distribution on "
            "[0, inf), such as scipy.stats.truncnorm or gamma"
        )
    table = _discrete_table(distribution, mean) or _continuous_table(distribution, mean)
    table = table._replace(values=np.maximum(table.values, 0.0))
    _warn_of_a_heavy_tail(table)
    return table


def _discrete_table(distribution: Any, mean: float) -> Table | None:
    """None for a continuous distribution, and for one with too many atoms to list."""
    if not _is_discrete(distribution) or (listed := _atoms(distribution, mean)) is None:
        return None
    atoms, chances = listed
    below, above = np.cumsum(chances), np.cumsum(chances[::-1])[::-1] + max(1 - chances.sum(), 0)
    kept = (below >= _TAIL) & (above >= _TAIL) & (chances > 0)
    atoms, chances = atoms[kept], chances[kept]
    rest, missing = 1 - chances.sum(), mean - atoms @ chances
    if rest > 1e-13 and missing > 1e-6 * mean:
        # One more atom stands for the whole tail, at the tail's own mean.
        beyond = max(round(missing / rest - atoms[-1]), 1)
        atoms, chances = np.append(atoms, atoms[-1] + beyond), np.append(chances, rest)
    levels = np.cumsum(chances)
    return Table(atoms, levels / levels[-1], discrete=True)


def _is_discrete(distribution: Any) -> bool:
    if hasattr(distribution, "ppf"):
        return hasattr(distribution, "pmf")
    # The newer classes all have a pmf, and SciPy does not export their bases.
    return any(base.__name__ == "DiscreteDistribution" for base in type(distribution).__mro__)


def _atoms(distribution: Any, mean: float) -> tuple[Array, Array] | None:
    """Atoms around the mean, and their chances. SciPy's quantiles can take minutes to find."""
    family = getattr(distribution, "dist", distribution)
    chance_of, shift = distribution.pmf, 0.0
    if family is not distribution:
        # A shifted atom can round off the lattice, so chances are read before the shift.
        arguments, keywords = list(distribution.args), dict(distribution.kwds)
        shift = arguments.pop() if len(arguments) > family.numargs else keywords.pop("loc", 0.0)
        chance_of = family(*arguments, **keywords).pmf
    if hasattr(family, "xk"):
        return np.asarray(family.xk, dtype=float) + shift, np.asarray(family.pk, dtype=float)
    for reach in (64, 2048, _MAX_ATOMS // 2):
        lattice = np.floor(mean - shift) + np.arange(-reach, reach)
        chances = np.nan_to_num(chance_of(lattice))
        if chances.sum() > 1 - _TAIL:
            break
    return (lattice + shift, chances) if chances.sum() > 0.999 else None


def _continuous_table(distribution: Any, mean: float) -> Table:
    tail = np.geomspace(_TAIL, 0.02, 400, endpoint=False)
    levels = np.concatenate([tail, np.linspace(0.02, 0.98, 1921), 1 - tail[::-1]])
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    values = checks.finite_array("demand's quantiles", quantile(levels))
    levels[0], levels[-1] = 0.0, 1.0
    missing = mean - np.trapezoid(values, levels)
    if missing > 1e-4 * mean and distribution.support()[1] == np.inf:
        # The last stratum stretches to hold the mean of all that lies beyond it.
        values[-1] += 2 * missing / (levels[-1] - levels[-2])
    return Table(values, levels, discrete=False)


def _warn_of_a_heavy_tail(table: Table) -> None:
    values = table.values if table.discrete else (table.values[1:] + table.values[:-1]) / 2
    chances = np.diff(table.levels, prepend=0.0) if table.discrete else np.diff(table.levels)
    rare = np.cumsum(chances[::-1])[::-1] < _RARE
    if values[rare] @ chances[rare] > 0.01 * (mean := values @ chances):
        notices.warn(
            f"demand has a heavy tail: {values[rare] @ chances[rare] / mean:.0%} of its mean comes "
            "from draws rarer than one in 100,000. Expected costs include them, but simulated "
            "costs will be too low. Truncate the distribution if such demands cannot happen.",
            stacklevel=2,
        )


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
