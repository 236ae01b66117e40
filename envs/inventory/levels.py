"""The position beyond which an order cannot pay, for stock that never expires."""

import math
from collections.abc import Sequence

import numpy as np

from falp.envs.core.points import even_points
from falp.envs.inventory.demand import Demand

_DRAWS = 2**14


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
