"""Inventory with a lead time and limited backlog (Pakiman et al., section 6.1), and variants."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.core import Array, Expectation, Problem, SpaceRows
from falp.envs.core.model import AffineModel, checked_step
from falp.envs.core.noise import Outcomes, fine_cases, stepped_outcomes
from falp.envs.core.problem import BuiltInModel, Finite
from falp.envs.inventory.day import play_day
from falp.envs.inventory.demand import (
    Cases,
    Demand,
    exact_cases,
    highest_position,
    split,
    usual_cases,
)
from falp.utils import checks, notices

MAX_PERIODS = 100
_MAX_STOCK = 1e30
_COSTS = ("order_cost", "holding_cost", "disposal_cost", "backlog_cost", "lost_sale_cost")


@dataclass(eq=False)
class InventoryModel(AffineModel, BuiltInModel):
    """The state is `lifetime` ages of stock, oldest first, then `lead_time - 1` open orders.

    A negative first entry is demand still owed, to be netted against the younger stock. With no
    lead time, today's order is the newest age. With no lifetime, all stock is of one age.
    """

    lifetime: int | None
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
    lifo_share: float = 0.0
    fixed_order_cost: float = 0.0
    pack_size: float | None = None
    demand_cycle: Any = None

    def __post_init__(self) -> None:
        self._check_parameters()
        self.ages = self.lifetime or 1
        self.stock_entries = size = max(self.ages + self.lead_time - 1, 1)
        self._set_spaces()
        self.state_rows = SpaceRows(self.observation_space, "observation")
        self.shared_units = self.demand_cycle is None
        self.successors = 16
        # An order is paid for on delivery. That delay keeps this discount, if a fit uses another.
        self._own_discount = self.discount
        self.action_effect = np.eye(size)[-1:] * (self.pack_size or 1)
        self.noise_effect = -np.eye(size)[0]
        if self.initial_state is None:
            self.initial_state = self._usual_start()
        (self.initial_state,) = self.state_rows.parse_exactly(
            self.initial_state, 1, "initial_state"
        )

    def _set_spaces(self) -> None:
        low, high = np.zeros(self.stock_entries), np.full(self.stock_entries, self.max_order)
        low[0] = -self.max_backlog - max(self.ages - 2, 0) * self.max_order
        if self.lifetime is None:
            high[0] = _MAX_STOCK
        if self.demand_cycle is not None:
            low, high = np.append(low, 0), np.append(high, len(self.demand_cycle) - 1)
        self.observation_space = spaces.Box(low.astype(np.float32), high.astype(np.float32))
        if self.pack_size is not None:
            self.action_space = spaces.Discrete(int(self.max_order / self.pack_size + 1e-9) + 1)
        elif self.integer_orders:
            self.action_space = spaces.Discrete(whole_orders(self) + 1)
        else:
            self.action_space = spaces.Box(0.0, self.max_order, (1,), dtype=np.float32)

    def _usual_start(self) -> Array:
        amount = min(self.mean_demand, self.max_order)
        if self.whole_demand and not self.as_in_the_paper:
            amount = min(round(amount), math.floor(self.max_order))
        start = np.zeros(self.state_rows.size)
        start[: self.stock_entries] = 0 if self.lead_time == 0 and self.lifetime == 1 else amount
        return start

    def _check_parameters(self) -> None:
        self.lifetime = checks.optional_whole("lifetime", self.lifetime, 1, MAX_PERIODS)
        self.lead_time = checks.whole("lead_time", self.lead_time, 0, MAX_PERIODS)
        self.max_order = checks.number("max_order", self.max_order, 0, 1e15, strict=True)
        self.max_backlog = checks.number("max_backlog", self.max_backlog, 0, 1e15)
        for name in (*_COSTS, "fixed_order_cost"):
            setattr(self, name, checks.number(name, getattr(self, name), 0))
        self.discount = checks.number("discount", self.discount, 0, 1, strict=True)
        self.integer_orders = checks.flag("integer_orders", self.integer_orders)
        self.lifo_share = checks.number("lifo_share", self.lifo_share, 0, 1)
        if self.lifo_share and self.lifetime is None:
            raise ValueError("lifo_share has no meaning with lifetime=None, where stock has no age")
        if self.pack_size is not None:
            self.pack_size = checks.number("pack_size", self.pack_size, 0, strict=True)
            checks.number("pack_size (at most max_order)", self.pack_size, 0, self.max_order)
            if self.integer_orders:
                checks.whole("pack_size (with integer_orders)", self.pack_size)
        if self.demand_cycle is None:
            self.demand = Demand.of(self.demand)
        elif self.demand is not None:
            raise ValueError("demand and demand_cycle both set the demand; pass only one")
        else:
            self.demand_cycle = Demand.cycle_of(self.demand_cycle)
        self.days: list[Demand] = self.demand_cycle or [self.demand]
        self.mean_demand = float(np.mean([day.mean for day in self.days]))
        self.whole_demand = all(day.integer for day in self.days)
        self.noise_dim = 2 if self.whole_demand and 0 < self.lifo_share < 1 else 1
        if self.max_order < self.mean_demand * (1 - 1e-9):
            notices.warn(
                f"max_order ({self.max_order:g}) is below mean demand ({self.mean_demand:g}), so "
                "no policy can keep up. Raise max_order, and max_backlog with it.",
                stacklevel=2,
            )

    @property
    def as_in_the_paper(self) -> bool:
        """Whether stock moves as it does there. A fixed order cost does not change that."""
        return self.affine_form() is not None and self.lifetime is not None and not self.pack_size

    def affine_form(self) -> "InventoryModel | None":
        plain = self.lead_time > 0 and not self.lifo_share and self.demand_cycle is None
        return self if plain else None

    @cached_property
    def state_names(self) -> list[str]:  # type: ignore[override]
        # With no lead time, the newest age is yet to come.
        shelf = min(self.ages, self.stock_entries)
        names = [f"expires in {age + 1}" for age in range(shelf)] if self.lifetime else ["in stock"]
        names += [f"arrives in {wait}" for wait in range(1, self.lead_time)]
        return names if self.demand_cycle is None else [*names, "day"]

    @cached_property
    def action_names(self) -> list[str]:  # type: ignore[override]
        return ["order" if self.pack_size is None else "packs"]

    def parameters(self) -> dict[str, Any]:
        arguments = {each.name: getattr(self, each.name) for each in fields(self)}
        return arguments | {"discount": self._own_discount}

    def units(self, actions: Array) -> Array:
        return actions[:, 0] * (self.pack_size or 1)

    def positions(self, states: Array) -> Array:
        """Stock on hand and on order, less what is owed."""
        return states[:, : self.stock_entries].sum(axis=1)

    def day_of(self, states: Array) -> Array:
        if self.demand_cycle is None:
            return np.zeros(len(states), dtype=int)
        return np.rint(states[:, -1]).astype(int)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.tile(self.initial_state, (count, 1))

    def noise(self, uniform: Array) -> Array:
        """Each day's demand and then, with a `lifo_share`, the part that takes the newest stock."""
        demands = np.column_stack([day.quantile(uniform[:, 0]) for day in self.days])
        if not self.lifo_share:
            return demands
        return np.hstack(
            [demands, split(demands, self.lifo_share, self.whole_demand, uniform[:, -1:])]
        )

    def noise_cases(self) -> tuple[Array, Array] | None:
        if self.demand_cycle is not None or (cases := self._exact_cases) is None:
            return None
        return self._noise_rows(cases)[0], cases.weights[0]

    def quadrature(self, count: int) -> tuple[Array, Array]:
        if self.affine_form() is None:
            # Agents do not use this, but the shorter list for each day that `refined` gives.
            return fine_cases(self.noise, self.noise_dim, 2048)
        nodes, weights = self.demand.quadrature(count)
        return nodes[:, None], weights

    def refined(self, problem: Problem) -> Problem:
        """Each day of a cycle has its own demands, so each gets its own list of cases."""
        if self.demand_cycle is not None and self._exact_cases is not None:
            finite = Finite(self._over(self._exact_cases), promising=self.promising)
            problem = replace(problem, finite=finite)
        if self.affine_form() is not None:
            return problem
        usual = usual_cases(self.days, self.lifo_share, self.whole_demand, 2 * self.successors)
        return replace(problem, own_expectation=self._over(usual))

    def promising(self, states: Array, actions: Array) -> Array:
        """Stock that never expires could pile up without end, but never pays beyond a level."""
        if self.lifetime is not None:
            return np.ones(len(states), dtype=bool)
        position = self.positions(states) + (0 if self._lumpy else self.units(actions))
        return (actions[:, 0] == 0) | (position <= self._highest_position)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        following, units = self._play(states, actions, noise)
        costs = units @ self._unit_costs - self.action_rewards(actions)
        return following, -costs, np.zeros(len(states), dtype=bool)

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        units = self._play(states, actions, noise)[1]
        report: dict[str, Array] = {"order_cost": self.order_price * self.units(actions)}
        report |= zip(_COSTS[1:], (units * self._unit_costs).T, strict=True)
        if self.fixed_order_cost:
            report["fixed_order_cost"] = self.fixed_order_cost * (actions[:, 0] > 0)
        report["demand"] = noise[np.arange(len(noise)), self.day_of(states)]
        return report | dict(zip(("waste", "shortage", "lost_sales"), units.T[1:], strict=True))

    # The next three methods restate `step` in the affine form, and `check_model` tests them against
    # it. They make expected Fourier features exact, and a lookahead 20 times faster.

    def drift(self, states: Array) -> tuple[Array, Array, Array]:
        # Demand below the oldest stock changes nothing, if that stock expires anyway.
        # Demand beyond the stock on hand and the backlog limit is lost.
        shifted = np.zeros(states.shape)
        shifted[:, :-1] = states[:, 1:]
        shifted[:, 0] += states[:, 0]
        return shifted, self._expiring(states), self._on_hand(states) + self.max_backlog

    def state_rewards(self, states: Array) -> Array:
        expiring, on_hand = self._expiring(states), self._on_hand(states)
        # The mean demand beyond the expiring stock, beyond all stock, and beyond the backlog limit.
        beyond, short, lost = self.demand.expected_excess(
            np.array([expiring, on_hand, on_hand + self.max_backlog])
        )
        kept, waste = on_hand - expiring - beyond + short, expiring - self.demand.mean + beyond
        return -(self._unit_costs @ np.maximum([kept, waste, short, lost], 0.0))

    def action_rewards(self, actions: Array) -> Array:
        return -self.order_price * self.units(actions) - self.fixed_order_cost * (actions[:, 0] > 0)

    def states_at(self, unit: Array) -> Array:
        states = unit * self.max_order
        floor = self._floor(states)
        # A fixed cost or packs can make it best to order far beyond the level at which one orders.
        top = (
            self.max_order
            if self.lifetime
            else self._highest_position + self._lumpy * self.max_order
        )
        states[:, 0] = floor + unit[:, 0] * (top - floor)
        if self.demand_cycle is not None:
            states[:, -1] = np.minimum(np.floor(unit[:, -1] * len(self.days)), len(self.days) - 1)
        discrete = isinstance(self.action_space, spaces.Discrete)
        if discrete and self._exact_cases and self.whole_demand and not self.as_in_the_paper:
            return self.state_rows.clip(np.rint(states))
        return states

    def sample_states(self, count: int, rng: np.random.Generator) -> Array:
        if not self.as_in_the_paper:
            return super().sample_states(count, rng)
        # The reachable set fills at least half of the box, so rejection is quick.
        states = np.empty((0, self.state_rows.size))
        while len(states) < count:
            draws = self.state_rows.sample(count, rng)
            states = np.concatenate([states, draws[draws[:, 0] >= self._floor(draws)]])
        return states[:count]

    def _play(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array]:
        """The next states, and a row of units kept, wasted, short and lost for each."""
        days, rows = self.day_of(states), np.arange(len(states))
        demand = noise[rows, days]
        newest = noise[rows, len(self.days) + days] if self.lifo_share else np.zeros(len(rows))
        terms = self.lifetime, self.max_backlog, self.lead_time == 0, self.affine_form() is None
        stock = states[:, : self.stock_entries]
        following, units = play_day(stock, self.units(actions), demand, newest, *terms)
        if self.demand_cycle is not None:
            following = np.column_stack([following, (days + 1) % len(self.days)])
        return self.state_rows.clip(following), units

    def _over(self, cases: Cases) -> Expectation:
        return Expectation(partial(self._outcomes_of, cases), cases.weights.shape[1])

    def _outcomes_of(self, cases: Cases, states: Array, actions: Array) -> Outcomes:
        days = self.day_of(states)
        return stepped_outcomes(
            partial(checked_step, self),
            states,
            actions,
            self._noise_rows(cases)[days],
            cases.weights[days],
        )

    def _noise_rows(self, cases: Cases) -> Array:
        """For each day and case, noise that gives that case on any day."""
        parts = [cases.demand, cases.from_newest][: 1 + bool(self.lifo_share)]
        return np.repeat(np.stack(parts, axis=2), len(self.days), axis=2)

    @cached_property
    def _exact_cases(self) -> Cases | None:
        return exact_cases(self.days, self.lifo_share, self.whole_demand)

    @cached_property
    def _highest_position(self) -> float:
        shortage = self.backlog_cost + self.lost_sale_cost
        ratio = min(shortage / (shortage + self.holding_cost or 1.0), 1 - 1e-6)
        return highest_position(self.days, self.lead_time + 1, ratio, self.max_order)

    @property
    def _lumpy(self) -> bool:
        return self.fixed_order_cost > 0 or self.pack_size is not None

    @property
    def order_price(self) -> float:
        return self._own_discount**self.lead_time * self.order_cost

    @property
    def _unit_costs(self) -> Array:
        return np.array([getattr(self, name) for name in _COSTS[1:]])

    def _floor(self, states: Array) -> Array:
        """The lowest reachable first entry, given the others."""
        if self.affine_form() is None:
            return np.full(len(states), -self.max_backlog)
        return -self.max_backlog - states[:, 1 : max(self.ages - 1, 1)].sum(axis=1)

    def _on_hand(self, states: Array) -> Array:
        return states[:, : self.ages].sum(axis=1)

    def _expiring(self, states: Array) -> Array:
        """The stock that expires today, less what is owed."""
        return np.minimum(states[:, 0], 0.0) if self.lifetime is None else states[:, 0]


def whole_orders(model: InventoryModel) -> int:
    """The largest order, for uses that need it to be whole."""
    return checks.whole("max_order (with whole-unit orders)", model.max_order)
