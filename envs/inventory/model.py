"""Perishable inventory with a lead time and limited backlog (Pakiman et al., section 6.1)."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.core import checks
from falp.envs.core.affine import AffineModel
from falp.envs.core.checks import Array
from falp.envs.inventory.demand import Demand

MAX_PERIODS = 100
_MAX_CASES = 1000
_COSTS = ("order_cost", "holding_cost", "disposal_cost", "backlog_cost", "lost_sale_cost")


@dataclass(eq=False)
class InventoryModel(AffineModel):
    """The state is `lifetime` ages of stock, oldest first, then `lead_time - 1` open orders.

    A negative first entry is demand still owed, to be netted against the younger stock.
    """

    lifetime: int
    lead_time: int
    max_order: float
    max_backlog: float
    order_cost: float
    holding_cost: float
    disposal_cost: float
    backlog_cost: float
    lost_sale_cost: float
    discount: float
    demand: Any
    initial_state: Any = None
    integer_orders: bool = False

    def __post_init__(self) -> None:
        self._check_parameters()
        size = self.lifetime + self.lead_time - 1
        low = np.zeros(size, dtype=np.float32)
        low[0] = -self.max_backlog - max(self.lifetime - 2, 0) * self.max_order
        self.observation_space = spaces.Box(low, np.full(size, self.max_order, dtype=np.float32))
        if self.integer_orders:
            self.action_space = spaces.Discrete(whole_orders(self) + 1)
        else:
            self.action_space = spaces.Box(0.0, self.max_order, (1,), dtype=np.float32)
        self.shared_units = True
        self.successors = 16
        self._own_discount = self.discount  # prices orders, whatever discount a fit then uses
        self.action_effect = np.eye(size)[-1:]
        self.noise_effect = -np.eye(size)[0]
        if self.initial_state is None:
            self.initial_state = np.full(size, min(self.demand.mean, self.max_order))
        (self.initial_state,) = self.state_rows.parse_exactly(
            self.initial_state, 1, "initial_state"
        )

    def _check_parameters(self) -> None:
        self.lifetime = checks.whole("lifetime", self.lifetime, 1, MAX_PERIODS)
        self.lead_time = checks.whole("lead_time", self.lead_time, 1, MAX_PERIODS)
        self.max_order = checks.number("max_order", self.max_order, 0, 1e15, strict=True)
        self.max_backlog = checks.number("max_backlog", self.max_backlog, 0, 1e15)
        for name in _COSTS:
            setattr(self, name, checks.number(name, getattr(self, name), 0))
        self.discount = checks.number("discount", self.discount, 0, 1, strict=True)
        self.integer_orders = checks.flag("integer_orders", self.integer_orders)
        self.demand = Demand.of(self.demand)
        if self.max_order < self.demand.mean * (1 - 1e-9):
            warnings.warn(
                f"max_order ({self.max_order:g}) is below mean demand ({self.demand.mean:g}), so "
                "no policy can keep up. Raise max_order, and max_backlog with it.",
                stacklevel=2,
            )

    def parameters(self) -> dict[str, Any]:
        return super().parameters() | {"discount": self._own_discount}

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.tile(self.initial_state, (count, 1))

    def noise(self, uniform: Array) -> Array:
        return self.demand.quantile(uniform)

    def noise_cases(self) -> tuple[Array, Array] | None:
        demand = self.demand
        if not demand.discrete or len(demand.values) > _MAX_CASES:
            return None
        return demand.values[:, None], np.diff(demand.levels, prepend=0.0)

    def quadrature(self, count: int) -> tuple[Array, Array]:
        nodes, weights = self.demand.quadrature(count)
        return nodes[:, None], weights

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        report = self.info(states, actions, noise)
        cost: Any = sum(report[name] for name in _COSTS)
        following = self.state_rows.clip(self.next_states(states, actions, noise))
        return following, -cost, np.zeros(len(states), dtype=bool)

    def drift(self, states: Array) -> tuple[Array, Array, Array]:
        # Demand below the oldest stock changes nothing, since that stock expires anyway.
        # Demand beyond the stock on hand and the backlog limit is lost.
        shifted = np.zeros(states.shape)
        shifted[:, :-1] = states[:, 1:]
        shifted[:, 0] += states[:, 0]
        return shifted, states[:, 0], self._on_hand(states) + self.max_backlog

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        demand = noise[:, 0]
        stock = self._stock_levels(states)
        kept, waste, shortage, lost = self._units(stock, demand, np.maximum(demand - stock, 0.0))
        return {
            "order_cost": -self.action_rewards(actions),
            "holding_cost": self.holding_cost * kept,
            "disposal_cost": self.disposal_cost * waste,
            "backlog_cost": self.backlog_cost * shortage,
            "lost_sale_cost": self.lost_sale_cost * lost,
            "demand": demand,
            "waste": waste,
            "shortage": shortage,
            "lost_sales": lost,
        }

    def state_rewards(self, states: Array) -> Array:
        stock = self._stock_levels(states)
        units = self._units(stock, self.demand.mean, self.demand.expected_excess(stock))
        return -np.dot(
            [self.holding_cost, self.disposal_cost, self.backlog_cost, self.lost_sale_cost], units
        )

    def action_rewards(self, actions: Array) -> Array:
        return -(self._own_discount**self.lead_time) * self.order_cost * actions[:, 0]

    def states_at(self, unit: Array) -> Array:
        states = unit * self.max_order
        floor = self._floor(states)
        states[:, 0] = floor + unit[:, 0] * (self.max_order - floor)
        return states

    def sample_states(self, count: int, rng: np.random.Generator) -> Array:
        # The reachable set fills at least half of the box, so rejection is quick.
        states = np.empty((0, self.state_rows.size))
        while len(states) < count:
            draws = self.state_rows.sample(count, rng)
            states = np.concatenate([states, draws[draws[:, 0] >= self._floor(draws)]])
        return states[:count]

    def _floor(self, states: Array) -> Array:
        """The lowest reachable first entry, given the others."""
        return -self.max_backlog - states[:, 1 : max(self.lifetime - 1, 1)].sum(axis=1)

    def _on_hand(self, states: Array) -> Array:
        return states[:, : self.lifetime].sum(axis=1)

    def _stock_levels(self, states: Array) -> Array:
        """The demands at which the oldest stock, all stock and the backlog limit run out."""
        on_hand = self._on_hand(states)
        return np.array([states[:, 0], on_hand, on_hand + self.max_backlog])

    @staticmethod
    def _units(stock: Array, demand: Array | float, excess: Array) -> Array:
        """Units kept, wasted, short and lost. Being linear, it holds for means as for draws."""
        waste = stock[0] - demand + excess[0]
        kept = stock[1] - stock[0] - excess[0] + excess[1]
        return np.maximum([kept, waste, excess[1], excess[2]], 0.0)


def whole_orders(model: InventoryModel) -> int:
    """The largest order, for uses that need it to be whole."""
    return checks.whole("max_order (with whole-unit orders)", model.max_order)
