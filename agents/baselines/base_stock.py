"""The base-stock rule: order up to a level, counting stock on hand and on order."""

import time
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np

from falp.agents.agent import Agent, Fit, Record
from falp.agents.baselines.problem import require_model
from falp.agents.evaluation import simulate
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.inventory import InventoryModel

_EPISODES = 1000


@dataclass(eq=False)
class OrderUpTo:
    model: InventoryModel
    level: float

    def decide(self, states: Array) -> Array:
        orders = self.model.action_rows.clip(self.level - states.sum(axis=1, keepdims=True))
        return np.rint(orders) if self.model.integer_orders else orders


@dataclass(eq=False)
class BaseStock(Agent):
    """Orders `level` minus the sum of the state. With no `level`, `fit` searches for the best.

    `best_level` is the one in use.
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
        self._fit = Fit(OrderUpTo(model, level), (Record(1, time.perf_counter() - started),))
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
            return simulate(policy.decide, model, episodes, seed, "validation", 1e-2).mean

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
