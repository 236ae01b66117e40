"""The base-stock rule: order up to a level, counting stock on hand and on order.

With the level S and the inventory position x, the order is max(S - x, 0), within its limits. S is
found by simulation. See Zipkin, "Foundations of Inventory Management" (2000).
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from falp.agents.baselines.features import require_model
from falp.agents.core.base import Agent
from falp.agents.core.fit import Fit, Record
from falp.agents.core.streams import Purpose
from falp.agents.simulation.rollouts import simulate
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.inventory.model import InventoryModel
from falp.utils import checks

# Levels are compared on this many episodes. A cycle has many more to try, and gets a third.
_EPISODES = 600
# The first scan along a line has this many points, and each later one has the second number.
_COARSE = 14
_FINE = 5
# Each day's level is tuned by itself this many times.
_SWEEPS = 2

# This gives the mean return of each row of levels, on the same demands.
Returns = Callable[[Array], Array]


@saved("order-up-to")
@dataclass(frozen=True, eq=False)
class OrderUpTo:
    problem: Problem
    # There is one level, or one for each day of the cycle.
    level: float | tuple[float, ...]

    def decide(self, states: Array) -> Array:
        model = cast(InventoryModel, self.problem.model)
        rows = self.problem.action_rows
        levels = np.broadcast_to(self.level, len(model.days))
        wanted = (levels[model.day_of(states)] - model.positions(states)) / (model.pack_size or 1)
        orders = rows.clip(wanted[:, None])
        return np.rint(orders) if rows.integer else orders


@saved("base-stock")
@dataclass(eq=False)
class BaseStock(Agent[OrderUpTo, None]):
    """The inventory rule that orders a level minus the stock on hand and on order.

    Args:
        level: With None, `fit` searches for the best. `best_level` is the one in use. A
            `demand_cycle` has a level for each day. Orders are rounded to the nearest pack.
        seed: Decides the paths on which the search compares levels.

    Raises:
        ValueError: If `fit` is given another problem than `PerishableInventory-v0`.

    Examples:
        >>> env = gym.make("PerishableInventory-v0", demand=[5])
        >>> falp.BaseStock().fit(env).best_level  # three periods' demand
        15.0
    """

    level: Any = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        if np.ndim(self.level):
            self.level = tuple(checks.finite_array("level", self.level).ravel().tolist())
        elif self.level is not None:
            self.level = checks.number("level", self.level)
        self.seed = checks.optional_whole("seed", self.seed, 0)

    @property
    def best_level(self) -> Any:
        return self.fitted.policy.level

    def fit(self, env: Any) -> Self:
        started = time.perf_counter()
        model, problem = require_model(env, InventoryModel, "BaseStock", "PerishableInventory-v0")
        level = self._search(model, problem) if self.level is None else self.level
        if np.ndim(level) and len(level) != len(model.days):
            raise ValueError(f"level has {len(level)} entries; give one, or {len(model.days)}")
        self._fit = Fit(
            OrderUpTo(problem, level), (Record(1, time.perf_counter() - started),), None
        )
        return self

    def _search(self, model: InventoryModel, problem: Problem) -> Any:
        seed = int(np.random.default_rng(self.seed).integers(2**62))
        episodes = _EPISODES if model.demand_cycle is None else _EPISODES // 3

        def returns(trials: Array) -> Array:
            rules = (OrderUpTo(problem, tuple(levels)).decide for levels in trials)
            scores = (simulate(r, problem, episodes, seed, Purpose.VALIDATION, 1e-2) for r in rules)
            return np.array([score.mean for score in scores])

        # Each level starts from the demand that it has to cover.
        means = [day.mean for day in model.days]
        busiest = max(model.days, key=lambda d: d.mean)
        start = np.sum([np.roll(means, -ahead) for ahead in range(model.lead_time + 1)], axis=0)
        most = (model.lead_time + 1) * float(busiest.quantile(np.array(0.9999)))
        room = (model.stock_entries + 1) * model.max_order if model.lifetime else np.inf
        span = -model.max_backlog, min(most + (model.pack_size or 0), room)
        # With whole demands the cost has its kinks, and so its minimum, at whole levels.
        whole = model.integer_orders or model.whole_demand
        resolution = max(0.1 * busiest.std, 1e-3 * busiest.mean)
        levels = tuned_levels(returns, start, span, resolution, whole).tolist()
        return levels[0] if model.demand_cycle is None else tuple(levels)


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
