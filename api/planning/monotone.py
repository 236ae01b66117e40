"""A fitted policy's orders, in a form in which more stock can never bring a larger one.

A policy is fitted only where its own stock goes, and a shop's can be anywhere. Each function here
gives the orders of one day of the cycle, from a row of stock in the policy's units.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from falp.agents.common.protocols import Policy
from falp.agents.sampling.exploration import NoisyPolicy
from falp.agents.sampling.states import visited_states
from falp.envs.core import notices
from falp.envs.core.checks import Array
from falp.envs.inventory.model import InventoryModel

_MAX_GRID = 100_000  # states; a larger problem gets a regression
_VISITS = 12_000
_KNOTS = np.linspace(0.05, 0.95, 7)  # quantiles of each sum of stock

Orders = Callable[[Array], float]


def monotone_orders(policy: Policy, day: int) -> Orders:
    model = cast(InventoryModel, policy.problem.model)
    fits = model.integer_orders and math.prod(map(len, stock_axes(model))) <= _MAX_GRID
    with notices.silenced("This state cannot be reached"):  # in version 2's files
        return (_on_grid if fits else _regressed)(policy, model, day)


def stock_axes(model: InventoryModel) -> list[Array]:
    """The whole amounts of each stock entry that an exact solution covers."""
    top = model.max_order * (1 if model.lifetime else model.lead_time + 2)
    rest = [np.arange(model.max_order + 1)] * (model.stock_entries - 1)
    return [np.arange(-model.max_backlog, top + 1), *rest]


def grid_states(model: InventoryModel, days: Sequence[int]) -> Array:
    axes = np.meshgrid(*stock_axes(model), np.array(days, dtype=float), indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(axes))


def _on_grid(policy: Policy, model: InventoryModel, day: int) -> Orders:
    """The least order at any state with no more stock, interpolated between whole amounts."""
    from scipy.ndimage import map_coordinates

    axes = stock_axes(model)
    table = model.units(policy.decide(grid_states(model, [day]))).reshape([*map(len, axes)])
    for axis in range(table.ndim):
        table = np.minimum.accumulate(table, axis)

    def order(stock: Array) -> float:
        # Stock beyond the grid counts as a day older, which keeps the total right.
        stock = stock.copy()
        for entry in range(len(stock) - 1, 0, -1):
            stock[entry - 1] += max(stock[entry] - model.max_order, 0.0)
        places = np.clip(stock - [axis[0] for axis in axes], 0, np.array(table.shape) - 1)
        # Where the best order jumps, one in between would be worse than either.
        degree = 0 if model.fixed_order_cost else 1
        return map_coordinates(table, places[:, None], order=degree, mode="nearest").item()

    return order


def _regressed(policy: Policy, model: InventoryModel, day: int) -> Orders:
    """A level, less a non-negative mix of functions that each rise with the stock."""
    from scipy.optimize import nnls

    rng = np.random.default_rng(0)
    visited = visited_states(policy.problem, NoisyPolicy(policy, rng, 1.0), _VISITS, rng)
    # A shop can be emptier than the policy ever lets it get, as on its first day.
    states = np.vstack([visited, visited[::8] * rng.random((len(visited[::8]), 1))])
    states[:, -1] = np.where(np.arange(len(states)) < len(visited), states[:, -1], day)
    states = states[states[:, -1] == day]
    stocks, orders = states[:, :-1], model.units(policy.decide(states))
    knots = np.quantile(_sums(stocks), _KNOTS, axis=0)

    def rising(stocks: Array) -> Array:
        sums = _sums(stocks)
        ramps = np.clip(sums[:, None], knots[:-1], knots[1:]).reshape(len(stocks), -1)
        return np.hstack([stocks, np.minimum(sums, knots[0]), ramps, np.maximum(sums, knots[-1])])

    def falling_fit(rows: Array, targets: Array) -> Orders:
        matrix = rising(stocks[rows])
        centre = matrix.mean(axis=0)
        weights = nnls(matrix - centre, targets.mean() - targets, maxiter=100 * len(centre))[0]
        return lambda stock: float(targets.mean() - (rising(stock[None])[0] - centre) @ weights)

    if not (placed := orders > 0).any():
        return lambda stock: 0.0
    if not model.fixed_order_cost:
        return falling_fit(np.ones(len(orders), dtype=bool), orders)
    amount, whether = falling_fit(placed, orders[placed]), falling_fit(placed | True, 1.0 * placed)
    return lambda stock: max(amount(stock), 0.0) * (whether(stock) > 0.5)


def _sums(stocks: Array) -> Array:
    """For each entry, the stock that is at least as new."""
    return np.cumsum(stocks[:, ::-1], axis=1)
