"""Value iteration for inventory with whole-unit orders.

Every state entry but the first is then a whole number. The first is too if demand is; otherwise
it lives on a fine grid, with linear interpolation. Only the first entry is random, so one sweep is
a sparse product along that axis while the other entries shift by one place.

This is a second exact solver, beside the general one in `agents/exact`. It stays because the
paper's demand is continuous, so the general one cannot list its cases. On this grid, `5d-1` would
need over 10^10 transitions, which is 20 times that solver's limit. Here it takes seconds.

With T the Bellman operator, the optimal values lie between TV plus discount / (1 - discount) times
the least and the greatest entry of TV - V. The sweeps stop when those bounds, which are MacQueen's
(1966), have closed. See Puterman, "Markov Decision Processes" (1994), section 6.6.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from falp.agents.core.defaults import require_memory
from falp.agents.core.fit import Measures
from falp.agents.policies.bellman import Bellman
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.inventory.model import InventoryModel, whole_orders

MAX_ENTRIES = 5
MAX_STATES = 20_000_000
MAX_PAIRS = 1_000_000_000
# The expectation over demand uses at most this many quadrature nodes.
_NODES = 512
# This is the relative tolerance of the values if they are interpolated.
_RELATIVE_ERROR = 1e-6
# This one applies if nothing is interpolated.
_EXACT_ERROR = 1e-9
_ROUNDING = 1e-13


@saved("inventory-table")
@dataclass(frozen=True, eq=False)
class InventoryTable:
    """Optimal values and orders on the grid whose first axis is `first`, interpolated between."""

    problem: Problem
    first: Array
    values: Array
    orders: Array

    @property
    def actions(self) -> Array:
        return np.arange(self.problem.action_rows.high[0] + 1)[:, None]

    def value(self, states: Array) -> Array:
        return self._interpolate(self.values, states)

    def scores(self, states: Array) -> Array:
        return Bellman(self.problem, self.value, self.actions).scores(states)

    def decide(self, states: Array) -> Array:
        return np.rint(self._interpolate(self.orders, states))[:, None]

    def _interpolate(self, table: Array, states: Array) -> Array:
        positions = states.T.copy()
        positions[0] = (positions[0] - self.first[0]) / (self.first[1] - self.first[0])
        return ndimage.map_coordinates(table, positions, output=float, order=1, mode="nearest")


def solve_inventory(
    problem: Problem, model: InventoryModel
) -> tuple[InventoryTable, int, Measures]:
    """The optimal table, the number of sweeps and, if nothing is interpolated, its proved error."""
    levels = whole_orders(model) + 1
    size = model.state_rows.size
    first = _first_axis(model, levels)
    grids = np.meshgrid(first, *[np.arange(levels)] * (size - 1), indexing="ij", sparse=True)
    states = np.stack(np.broadcast_arrays(*grids), axis=-1).reshape(-1, size)
    rewards = model.state_rewards(states).reshape(len(first), -1)
    sweep = _Sweep(model, first, levels)
    values = np.zeros_like(rewards)
    exact = on_whole_numbers(problem, model)
    tolerance = _EXACT_ERROR if exact else _RELATIVE_ERROR
    for sweeps in range(1, 100_000):  # noqa: B007
        updated = rewards + sweep(values, np.max)
        # MacQueen's bounds close at the rate at which the chain mixes, not that of the discount.
        low, high = (extreme(updated - values) for extreme in (np.min, np.max))
        tail = model.discount / (1 - model.discount)
        values = updated + tail * (low + high) / 2
        if tail * (high - low) <= tolerance * np.abs(values).min() + 1e-12 * abs(low):
            break
    shape = (len(first),) + (levels,) * (size - 1)
    orders = sweep(values, np.argmax).astype(np.int32)
    table = InventoryTable(problem, first, values.reshape(shape), orders.reshape(shape))
    if not exact:
        return table, sweeps, Measures()
    error = tail * (high - low) / 2 + (1 + tail) * _ROUNDING * np.abs(values).max()
    objective = table.value(model.initial_states(1, np.random.default_rng(0))).item()
    return table, sweeps, Measures(objective=objective, error=float(error))


def on_whole_numbers(problem: Problem, model: InventoryModel) -> bool:
    """Whether the grid holds every state that whole orders reach, and every demand is a node."""
    if (listed := problem.listed_noise) is None or len(listed[1]) > _NODES:
        return False
    start = model.initial_states(1, np.random.default_rng(0))
    return model.demand.integer and not (np.append(start, model.max_backlog) % 1).any()


def _first_axis(model: InventoryModel, levels: int) -> Array:
    """The first entry's grid. It refuses a problem that is too large."""
    size = model.state_rows.size
    demand = model.demand
    whole = demand.integer and model.max_backlog == int(model.max_backlog)
    per_unit = 1 if whole else math.ceil(14 / max(demand.std, 0.7))
    lowest = math.floor(model.state_rows.low[0] * per_unit)
    count = (levels - 1) * per_unit - lowest + 1
    states = count * levels ** (size - 1)
    if size > MAX_ENTRIES or states > MAX_STATES or states * levels > MAX_PAIRS:
        raise ValueError(
            f"env is too large for solve_exact: {size} state entries make {states:,} states with "
            f"{levels:,} orders each. The limits are {MAX_ENTRIES} entries, {MAX_STATES:,} states "
            f"and {MAX_PAIRS:,} pairs. Lower lifetime, lead_time or max_order, or use AdaptiveFALP."
        )
    needed = 8.0 * states * (size + 20 + levels / 2)
    require_memory(f"solve_exact on {states:,} states", needed, "Use AdaptiveFALP")
    return (lowest + np.arange(count)) / per_unit


class _Sweep:
    """The best order's cost plus discounted next value, at every grid state.

    Write a state and its order as (first, second, rest). The next state is (new first, rest), and
    the new first entry depends on `rest` only through the stock on hand that it holds.
    """

    def __init__(self, model: InventoryModel, first: Array, levels: int) -> None:
        self.size = model.state_rows.size
        self.levels = levels
        self.discount = model.discount
        self.order_rewards = model.action_rewards(np.arange(levels)[:, None])
        shape = (levels,) * (self.size - 1)
        rest = np.indices(shape).reshape(len(shape), math.prod(shape)).T
        held = rest[:, : max(model.ages - 2, 0)].sum(axis=1)
        self.groups = []
        for amount in np.unique(held):
            columns = np.flatnonzero(held == amount)
            pairs = np.zeros((len(first) * levels, self.size + 1))
            pairs[:, 0] = np.repeat(first, levels)
            pairs[:, 1] = np.tile(np.arange(levels), len(first))
            pairs[:, 2:] = rest[columns[0]]
            self.groups.append((columns, *_transition_rows(model, first, pairs)))

    def __call__(self, values: Array, best: Callable[..., Array]) -> Array:
        count = len(values)
        if self.size == 1:
            _, matrix, rows = self.groups[0]
            following = (matrix @ values)[rows].reshape(count, self.levels)
            return best(self.discount * following + self.order_rewards, axis=1)[:, None]
        result = np.empty((count * self.levels, values.shape[1] // self.levels))
        for columns, matrix, rows in self.groups:
            ordered = self.discount * values[:, columns] + self.order_rewards[columns % self.levels]
            following = (matrix @ ordered).reshape(matrix.shape[0], -1, self.levels)
            result[:, columns[:: self.levels] // self.levels] = best(following, axis=2)[rows]
        return result.reshape(count, -1)


def _transition_rows(
    model: InventoryModel, first: Array, pairs: Array
) -> tuple[sparse.csr_array, Array]:
    """The distinct distributions of the next first entry, and which one each pair has."""
    nodes, weights = model.demand.quadrature(_NODES)
    drift, low, high = model.drift(pairs[:, :-1])
    centre = (drift + pairs[:, -1:] @ model.action_effect)[:, 0]
    # Demand that is always clipped is the same as a shifted centre with no demand.
    centre = centre - np.maximum(low - nodes[-1], 0) + np.maximum(nodes[0] - high, 0)
    limits = np.clip([low, high], nodes[0], nodes[-1])
    cases, rows = np.unique(np.round([centre, *limits], 9).T, axis=0, return_inverse=True)
    following = cases[:, :1] - np.clip(nodes, cases[:, 1:2], cases[:, 2:])
    position = np.clip((following - first[0]) / (first[1] - first[0]), 0, len(first) - 1)
    below = np.minimum(position.astype(int), len(first) - 2)
    upper_share = (position - below) * weights
    case = np.broadcast_to(np.arange(len(cases))[:, None], below.shape).ravel()
    shape = (len(cases), len(first))
    matrix = sparse.csr_array(((weights - upper_share).ravel(), (case, below.ravel())), shape)
    matrix += sparse.csr_array((upper_share.ravel(), (case, below.ravel() + 1)), shape)
    return matrix, rows.ravel()
