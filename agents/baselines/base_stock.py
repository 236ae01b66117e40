"""The base-stock rule: order up to a level, counting stock on hand and on order."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from falp.agents.baselines.problem import require_model
from falp.agents.common.agent import Agent
from falp.agents.common.fit import Fit, Record
from falp.agents.common.streams import Purpose
from falp.agents.sampling.evaluation import simulate
from falp.agents.storage.archive import saved
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.inventory.model import InventoryModel

_EPISODES = 1000


@saved("order-up-to")
@dataclass(frozen=True, eq=False)
class OrderUpTo:
    model: InventoryModel
    level: float | tuple[float, ...]  # one, or one for each day of the cycle

    def decide(self, states: Array) -> Array:
        model, levels = self.model, np.broadcast_to(self.level, len(self.model.days))
        wanted = (levels[model.day_of(states)] - model.positions(states)) / (model.pack_size or 1)
        orders = model.action_rows.clip(wanted[:, None])
        return np.rint(orders) if model.action_rows.integer else orders


@saved("base-stock")
@dataclass(eq=False)
class BaseStock(Agent[OrderUpTo, None]):
    """The inventory rule that orders a level minus the stock on hand and on order.

    Args:
        level: With None, `fit` searches for the best. `best_level` is the one in use. A
            `demand_cycle` has a level for each day. Orders are rounded to the nearest pack.
        seed: Of the paths that the search compares levels on.

    Raises:
        ValueError: If `fit` is given another problem than `PerishableInventory-v0`.

    Example:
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
        model = require_model(env, InventoryModel, "BaseStock", "PerishableInventory-v0")
        level = self._search(model) if self.level is None else self.level
        if np.ndim(level) and len(level) != len(model.days):
            raise ValueError(f"level has {len(level)} entries; give one, or {len(model.days)}")
        self._fit = Fit(OrderUpTo(model, level), (Record(1, time.perf_counter() - started),), None)
        return self

    def _search(self, model: InventoryModel) -> Any:
        """The best level on common random numbers; with a cycle, each day's in turn."""
        seed = int(np.random.default_rng(self.seed).integers(2**62))
        means = np.array([day.mean for day in model.days])
        # Each level starts from the demand that it has to cover.
        cover = sum(np.roll(means, -ahead) for ahead in range(model.lead_time + 1))
        offsets = np.rint(cover - np.mean(cover)) if model.whole_demand else cover - np.mean(cover)

        def mean_return(levels: Array, episodes: int) -> float:
            policy = OrderUpTo(model, tuple(levels))
            return simulate(policy.decide, model, episodes, seed, Purpose.VALIDATION, 1e-2).mean

        levels = offsets + _zoom(model, lambda level, count: mean_return(offsets + level, count))
        if model.demand_cycle is None:
            return float(levels[0])
        for day in np.tile(np.eye(len(levels)), (2, 1)):
            rest = levels * (1 - day)
            levels = rest + day * _zoom(model, lambda x, n: mean_return(rest + day * x, n // 4))  # noqa: B023
        return tuple(levels.tolist())


def _zoom(model: InventoryModel, mean_return: Callable[[float, int], float]) -> float:
    """The level with the best `mean_return(level, episodes)`, from coarse to fine."""
    demand, mean_return = max(model.days, key=lambda day: day.mean), cache(mean_return)
    # With whole demands the cost has its kinks, and so its minimum, at whole levels.
    whole = model.integer_orders or model.whole_demand
    cover = (model.lead_time + 1) * float(demand.quantile(np.array(0.9999)))
    room = (model.stock_entries + 1) * model.max_order if model.lifetime else np.inf
    low, high = -model.max_backlog, min(cover + (model.pack_size or 0), room)
    levels, episodes = np.append(low, np.linspace(0, high, 13)), _EPISODES // 5
    for _ in range(12):
        levels = np.unique(np.rint(levels) if whole else levels)
        best = int(np.argmax([mean_return(float(level), episodes) for level in levels]))
        low, high = levels[max(best - 1, 0)], levels[min(best + 1, len(levels) - 1)]
        resolution = max(0.1 * demand.std, 1e-3 * demand.mean, 2.0 if whole else 0.0)
        if high - low <= resolution and episodes == _EPISODES:
            break
        levels, episodes = np.linspace(low, high, 5), _EPISODES
    return float(levels[best] if high - low <= resolution else levels[len(levels) // 2])
