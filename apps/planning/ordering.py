"""The policy that our agents fit for one level of sales, and its use at levels near that.

A policy is fitted only where its own stock goes, and a shop's can be anywhere. So its orders are
put in a form in which more stock can never bring a larger one. An `Orders` function gives those of
one day of the cycle, from a row of stock in the policy's units.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.core.fit import Policy
from falp.agents.core.streams import Purpose, stream
from falp.agents.exact.finite import require_finite
from falp.agents.exact.solve import solve_finite
from falp.agents.policies.table import TablePolicy, UnlistedStateWarning
from falp.agents.simulation.states import Exploring, visited_states
from falp.agents.storage.archive import saved
from falp.apps.planning.terms import Terms
from falp.envs.core import Array, Problem, describe
from falp.envs.core.starts import Starts
from falp.envs.inventory.demand import Demand
from falp.envs.inventory.model import InventoryModel
from falp.utils import notices
from falp.utils.machine import own_threads

_MAX_GRID = 100_000  # states; a larger problem gets a regression
_VISITS = 12_000
_KNOTS = np.linspace(0.05, 0.95, 7)  # quantiles of each sum of stock

Orders = Callable[[Array], float]
_TRANSITIONS = 3e7  # what an exact solve may cost: a few seconds
_APPROXIMATE: dict[str, Any] = {"n_features": 150, "rollout_steps": 120_000}
_ROUNDS = 5
_FINEST, _COARSEST = 24, 16  # steps up to the largest order
_STRATA = 16  # of a day's demand, in an approximate fit
_TIE_BREAK = 1e-3
_SETTLED = 1e-9  # of the values' range, by which a cycle's changes may differ between states
_MAX_CYCLES = 2000


def _monotone_orders(policy: Policy, day: int) -> Orders:
    model = cast(InventoryModel, policy.problem.model)
    fits = model.integer_orders and math.prod(map(len, _stock_axes(model))) <= _MAX_GRID
    # The tables in files of format version 2 hold only the states that the start can reach.
    with notices.silenced(UnlistedStateWarning):
        return (_on_grid if fits else _regressed)(policy, model, day)


def _on_grid(policy: Policy, model: InventoryModel, day: int) -> Orders:
    """The least order at any state with no more stock, interpolated between whole amounts."""
    from scipy.ndimage import map_coordinates

    axes = _stock_axes(model)
    table = model.units(policy.decide(_grid_states(model, [day]))).reshape([*map(len, axes)])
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
    noisy = Exploring(policy.problem, policy.decide, rng, 1.0)
    visited = visited_states(policy.problem, noisy, _VISITS, rng)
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


@saved("ordering")
@dataclass(frozen=True, eq=False)
class Ordering:
    """`policy` counts stock in steps of `unit`, and its day 0 is the first of its cycle."""

    policy: Policy
    level: float
    unit: float

    @classmethod
    def fitted(
        cls, terms: Terms, demands: Sequence[Array], level: float, whole: bool, seed: int | None
    ) -> "Ordering":
        """For a cycle of days with these equally likely demands."""
        largest = _largest_order(terms, demands)
        unit = _grid_unit(terms, largest, whole, len(demands))
        on_grid, unit = unit is not None, unit or largest / _FINEST
        packs = terms.pack_size if terms.pack_size and terms.pack_size >= unit else None
        most: float
        if on_grid:
            days = [_on_whole_numbers(day / unit) for day in demands]
            most = math.ceil(largest / unit - 1e-9)
        else:
            days, most = [_in_strata(day / unit) for day in demands], largest / unit
        model = terms.model(
            demand_cycle=days,
            max_order=most,
            max_backlog=min(round(terms.max_backlog / unit), 2 * most),
            # Free storage would make an early order tie with a timely one.
            holding_cost=terms.holding_cost
            or _TIE_BREAK * (terms.lost_sale_cost + terms.backlog_cost),
            fixed_order_cost=terms.fixed_order_cost / unit,
            pack_size=packs and min(round(packs / unit) if on_grid else packs / unit, most),
            integer_orders=on_grid,
        )
        return cls(solved_on_grid(model) if on_grid else _approximated(model, seed), level, unit)

    def order(self, stock: Array, day: int, level: float) -> float:
        """Stock and orders are scaled with the level, so that the same policy serves."""
        if day not in self._orders:
            self._orders[day] = _monotone_orders(self.policy, day)
        scale = self.unit * level / self.level
        return scale * self._orders[day](stock / scale)

    @cached_property
    def _orders(self) -> dict[int, Orders]:
        return {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Ordering, (self.policy, self.level, self.unit)


def newsvendor_order(terms: Terms, demands: Array, stock: float, whole: bool) -> float:
    """For goods that last a day, with no backlog, each day's order can be found by itself."""
    shortfalls = np.maximum(demands - stock, 0.0)
    step = terms.pack_size or 1.0 * whole
    amounts = np.unique(terms.orderable(np.append(0.0, [shortfalls, shortfalls + step]), whole))
    surplus = amounts[:, None] - shortfalls
    lost = terms.lost_sale_cost + terms.backlog_cost
    costs = np.maximum(terms.disposal_cost * surplus, -lost * surplus).mean(axis=1)
    costs += terms.order_cost * amounts
    best = costs.argmin()
    return float(amounts[best]) if costs[0] - costs[best] > terms.fixed_order_cost else 0.0


def is_quick(terms: Terms) -> bool:
    """Whether a fit takes under a second, so that several levels can each have their own."""
    return terms.stock_entries <= 2 and terms.lifo_share in (0, 1)


def _approximated(model: InventoryModel, seed: int | None) -> Policy:
    # Without a fixed cost the best order is smooth, and the first few rounds find it.
    rounds = None if model.fixed_order_cost else _ROUNDS
    agent = AdaptiveFALP(seed=seed, exact=False, iterations=rounds, **_APPROXIMATE)
    with notices.silenced():  # they advise on settings that a planner's user does not have
        return agent.fit(model).fitted.policy


def _largest_order(terms: Terms, demands: Sequence[Array]) -> float:
    largest = max(float(np.quantile(day, 0.995)) for day in demands) * 1.1
    mean = float(np.mean(demands))
    if terms.fixed_order_cost:  # it can pay to order for several days
        days = math.sqrt(2 * terms.fixed_order_cost / (terms.holding_cost * mean or 1e-9))
        largest += mean * min(1.5 * days, (terms.lifetime or 30) - 1)
    largest = min(max(largest, 1e-9), terms.max_order or np.inf)
    return (
        math.ceil(largest / terms.pack_size - 1e-9) * terms.pack_size
        if terms.pack_size
        else largest
    )


def _grid_unit(terms: Terms, largest: float, whole: bool, days: int) -> float | None:
    """The finest unit in which the problem can be solved exactly, or None if that is too coarse."""
    splits = 0 < terms.lifo_share < 1
    steps = min((_TRANSITIONS / days) ** (1 / (terms.stock_entries + 2 + splits)), _FINEST)
    if whole and largest <= steps and (terms.pack_size or 1) % 1 == 0:
        return 1.0
    if steps < _COARSEST or splits:  # lumps of several units would not split like single ones
        return None
    unit = largest / math.floor(steps)
    if terms.pack_size and terms.pack_size >= unit:
        return terms.pack_size / math.floor(terms.pack_size / unit)
    return unit


def _in_strata(amounts: Array) -> Demand:
    # The offset keeps sure demands from passing as whole, which would split binomially.
    nodes, weights = Demand.of(amounts + 1e-6).quadrature(_STRATA)
    levels = np.cumsum(weights)
    return Demand(nodes, levels / levels[-1], discrete=True)


def _on_whole_numbers(amounts: Array) -> Demand:
    """Each amount is shared between the whole numbers on either side, which keeps the mean."""
    below, share = np.divmod(amounts, 1)
    weights = np.bincount(np.append(below, below + 1).astype(int), np.append(1 - share, share))
    values = np.flatnonzero(weights > 1e-9)
    levels = np.cumsum(weights[values])
    return Demand(values.astype(float), levels / levels[-1], discrete=True)


def _stock_axes(model: InventoryModel) -> list[Array]:
    """The whole amounts of each stock entry that an exact solution covers."""
    top = model.max_order * (1 if model.lifetime else model.lead_time + 2)
    rest = [np.arange(model.max_order + 1)] * (model.stock_entries - 1)
    return [np.arange(-model.max_backlog, top + 1), *rest]


def _grid_states(model: InventoryModel, days: Sequence[int]) -> Array:
    axes = np.meshgrid(*_stock_axes(model), np.array(days, dtype=float), indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(axes))


def solved_on_grid(model: InventoryModel) -> TablePolicy:
    problem, states = describe(model), _grid_states(model, range(len(model.days)))
    with own_threads():
        if model.lifetime and model.lead_time and model.stock_entries > 2:
            return _by_value_iteration(problem, model, states)
        starts = Starts(states, np.full(len(states), 1 / len(states)), None)
        problem, rng = replace(problem, listed_starts=starts), stream(Purpose.FIT, 0)
        return solve_finite(problem, rng, only_reachable=True).policy


def _by_value_iteration(problem: Problem, model: InventoryModel, states: Array) -> TablePolicy:
    """An order only becomes the last entry of tomorrow's stock, and moves none of the others.

    So each state's outcomes are listed once, and not once for each order.
    """
    axes, days = _stock_axes(model), len(model.days)
    actions, sizes = problem.action_rows.grid(len(axes[-1])), [len(axis) for axis in axes[:-1]]
    moves, rewards = [], []
    for day in range(days):
        own = states[day::days]
        outcomes = require_finite(problem).expectation.outcomes(own, np.zeros((len(own), 1)))
        older = np.rint(outcomes.states[:, :, :-2] - [axis[0] for axis in axes[:-1]]).astype(int)
        columns = np.ravel_multi_index(tuple(np.moveaxis(older, 2, 0)), sizes).ravel()
        rows = np.repeat(np.arange(len(own)), outcomes.weights.shape[1])
        chances = problem.discount * outcomes.weights.ravel()
        moves.append(sparse.csr_array((chances, (rows, columns)), (len(own), math.prod(sizes))))
        rewards.append(outcomes.mean_rewards[:, None] + model.action_rewards(actions))
    newest = np.rint(model.units(actions)).astype(int)
    values, choices = np.zeros((len(states) // days, days)), np.zeros((len(own), days), dtype=int)
    for _ in range(_MAX_CYCLES):
        before = values.copy()
        for day in reversed(range(days)):
            following = values[:, (day + 1) % days].reshape(-1, len(axes[-1]))[:, newest]
            scores = rewards[day] + moves[day] @ following
            choices[:, day], values[:, day] = scores.argmax(axis=1), scores.max(axis=1)
        if np.ptp(change := (values - before)[:, 0]) <= _SETTLED * np.ptp(values):
            break
    else:
        notices.warn(
            f"The values had not settled after {_MAX_CYCLES:,} cycles, so the orders may not be "
            "the best. Use a lower discount.",
            stacklevel=2,
        )
    # Each further cycle would only add the same amount, discounted, to every state of a day.
    remaining = problem.discount ** np.arange(days, 0, -1) / (1 - problem.discount**days)
    values += change.mean() * remaining
    return TablePolicy(problem, states, values.ravel(), choices.ravel(), actions)
