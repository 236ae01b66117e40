"""The base-stock rule: order up to a level, counting stock on hand and on order."""

import time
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
    level: float

    def decide(self, states: Array) -> Array:
        orders = self.model.action_rows.clip(self.level - states.sum(axis=1, keepdims=True))
        return np.rint(orders) if self.model.integer_orders else orders


@saved("base-stock")
@dataclass(eq=False)
class BaseStock(Agent[OrderUpTo, None]):
    """The inventory rule that orders a level minus the sum of the state.

    Args:
        level: With None, `fit` searches for the best. `best_level` is the one in use.
        seed: Of the paths that the search compares levels on.

    Raises:
        ValueError: If `fit` is given another problem than `PerishableInventory-v0`.

    Example:
        >>> env = gym.make("PerishableInventory-v0", demand=[5])
        >>> falp.BaseStock().fit(env).best_level  # three periods' demand
        15.0
    """

    level: float | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        self.level = None if self.level is None else checks.number("level", self.level)
        self.seed = checks.optional_whole("seed", self.seed, 0)

    @property
    def best_level(self) -> float:
        return self.fitted.policy.level

    def fit(self, env: Any) -> Self:
        started = time.perf_counter()
        model = require_model(env, InventoryModel, "BaseStock", "PerishableInventory-v0")
        level = self._search(model) if self.level is None else self.level
        self._fit = Fit(OrderUpTo(model, level), (Record(1, time.perf_counter() - started),), None)
        return self

    def _search(self, model: InventoryModel) -> float:
        """Zoom in on the best level with common random numbers, from coarse to fine."""
        seed = int(np.random.default_rng(self.seed).integers(2**62))
        demand = model.demand
        # With whole demands the cost has its kinks, and so its minimum, at whole levels.
        whole = model.integer_orders or demand.integer

        @cache
        def mean_return(level: float, episodes: int) -> float:
            policy = OrderUpTo(model, level)
            return simulate(policy.decide, model, episodes, seed, Purpose.VALIDATION, 1e-2).mean

        cover = (model.lead_time + 1) * float(demand.quantile(np.array(0.9999)))
        low, high = -model.max_backlog, min(cover, (model.state_rows.size + 1) * model.max_order)
        levels = np.append(low, np.linspace(0, high, 13))
        episodes = _EPISODES // 5
        for _ in range(12):
            levels = np.unique(np.rint(levels) if whole else levels)
            best = int(np.argmax([mean_return(float(level), episodes) for level in levels]))
            low, high = levels[max(best - 1, 0)], levels[min(best + 1, len(levels) - 1)]
            resolution = max(0.1 * demand.std, 1e-3 * demand.mean, 2.0 if whole else 0.0)
            if high - low <= resolution and episodes == _EPISODES:
                break
            levels, episodes = np.linspace(low, high, 5), _EPISODES
        return float(levels[best] if high - low <= resolution else levels[len(levels) // 2])
