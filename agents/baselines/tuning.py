"""The search for a rule's best levels, which `BaseStock` and the planner's rivals share."""

from collections.abc import Callable

import numpy as np

from falp.envs.core.checks import Array

_COARSE, _FINE = 14, 5  # points in the first scan along a line, and in each later one
_SWEEPS = 2

# The mean return of each row of levels, on the same demands.
Returns = Callable[[Array], Array]


def tuned_levels(
    returns: Returns,
    start: Array,
    span: tuple[float, float],
    resolution: float,
    whole: bool,
    coarse: int = _COARSE,
) -> Array:
    """Move all levels together and then, if there are several, each by itself.

    Where many trials cost little more than one, a larger `coarse` scan saves the later ones.
    """
    offsets = np.rint(start - start.mean()) if whole else start - start.mean()
    levels = _best_on_line(returns, offsets, np.ones(len(start)), span, resolution, whole, coarse)
    for one in np.tile(np.eye(len(start)), (_SWEEPS * (len(start) > 1), 1)):
        levels = _best_on_line(returns, levels * (1 - one), one, span, resolution, whole, coarse)
    return levels


def _best_on_line(
    returns: Returns,
    origin: Array,
    direction: Array,
    span: tuple[float, float],
    resolution: float,
    whole: bool,
    coarse: int,
) -> Array:
    """Scan the span, and then ever more finely between the neighbours of the best point."""
    known: dict[float, float] = {}
    points = np.append(span[0], np.linspace(max(span[0], 0), span[1], coarse - 1))
    while True:
        points = np.unique(np.rint(points) if whole else points)
        if new := [point for point in points if point not in known]:
            known |= zip(new, returns(origin + np.outer(new, direction)), strict=True)
        best = int(np.argmax([known[point] for point in points]))
        low, high = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]
        if high - low <= max(resolution, 2.0 * whole) or not new:
            return origin + points[best] * direction
        points = np.linspace(low, high, _FINE)
