"""How to run a battery behind a meter: what a flow earns, a simple rule, and value iteration.

Amounts are in MWh. A flow is an hour's change in the charge, and a net load is what the site would
buy with no battery. The battery's problems differ only in how prices and net loads come about.
"""

import numpy as np

from falp.envs.core import Array

CAPACITY = 4.0
POWER = 1.0
EFFICIENCY = 0.95  # on the way in, and again on the way out
EXPORT_SHARE = 0.5  # Power that is sold earns this share of the price.
HOURS = 24


def earnings(flows: Array, prices: Array, net_loads: Array, wear: float) -> Array:
    metered = net_loads + flows * np.where(flows > 0, 1 / EFFICIENCY, EFFICIENCY)
    return -prices * metered * np.where(metered > 0, 1.0, EXPORT_SHARE) - wear * np.abs(flows)


def _margins(prices: Array, wear: float) -> list[Array]:
    """A unit's cost from the grid and from spare sun, and its gain if used on site and if sold."""
    costs = [share * prices / EFFICIENCY + wear for share in (1.0, EXPORT_SHARE)]
    gains = [share * prices * EFFICIENCY - wear for share in (1.0, EXPORT_SHARE)]
    return costs + gains


def _towards(targets: list[Array], charges: Array, net_loads: Array) -> Array:
    """The flows, given the charge up to which a stored unit is worth each of the `_margins`."""
    from_grid, from_sun, to_site, to_grid = (target - charges for target in targets)
    rise = np.maximum(from_grid, np.minimum(from_sun, -net_loads * EFFICIENCY))
    fall = np.maximum(-to_grid, np.minimum(-to_site, net_loads / EFFICIENCY))
    return rise.clip(0, POWER) - fall.clip(0, POWER)


def threshold_flows(
    levels: Array, charges: Array, prices: Array, net_loads: Array, wear: float
) -> Array:
    """Store what costs less than the first level, and give up what earns more than the second."""
    pairs = zip(_margins(prices, wear), np.repeat(levels, 2), strict=True)
    return _towards([CAPACITY * (margin < level) for margin, level in pairs], charges, net_loads)


def greedy_flows(
    worths: Array, charges: Array, prices: Array, net_loads: Array, wear: float
) -> Array:
    """The best flows, if each row of `worths` values evenly spaced charges at the hour's end.

    The other arrays have a row for each of those. Worth is concave in the charge, so it pays to
    fill the battery just as far as its slope is above the margin.
    """
    spacing = CAPACITY / (worths.shape[1] - 1)
    slopes = np.diff(worths, axis=1) / spacing
    targets = [spacing * (slopes > each).sum(1, keepdims=True) for each in _margins(prices, wear)]
    return _towards(targets, charges, net_loads)


def iterated_worths(
    prices: Array,
    net_loads: Array,
    transitions: Array,
    wear: float,
    discount: float,
    points: int,
    days: int = 10,
) -> Array:
    """The `worths` by hour and condition, for conditions that are a Markov chain.

    `prices` and `net_loads` have a row for each hour and a column for each condition. Only slopes
    matter to a decision, and they settle in a few `days`, since the battery fills in a few hours.
    """
    charges = np.linspace(0, CAPACITY, points)
    worths = np.zeros((*prices.shape, points))
    values = np.zeros(worths.shape[1:])
    for hour in np.tile(np.arange(len(prices))[::-1], days):
        worths[hour] = discount * transitions @ values
        market = prices[hour, :, None], net_loads[hour, :, None], wear
        flows = greedy_flows(worths[hour], charges, *market)
        pairs = zip(charges + flows, worths[hour], strict=True)
        later = [np.interp(reached, charges, worth) for reached, worth in pairs]
        values = earnings(flows, *market) + later
    return worths
