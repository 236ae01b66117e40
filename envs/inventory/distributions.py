"""A SciPy distribution, of the frozen kind or the newer one, as a table that keeps its mean."""

from typing import Any, NamedTuple

import numpy as np

from falp.envs.core import checks, notices
from falp.envs.core.checks import Array

_TAIL = 1e-10  # the chance beyond either end of a table
_MAX_NEGATIVE_MASS = 0.01
_MAX_ATOMS = 200_000
_RARE = 1e-5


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
