"""A convex supply chain, in which every stock matters, for measuring how many SDDP can handle."""

from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core import Array

_MEAN_DEMAND = 10.0
_LOST_SALE_COST = 10.0


class ConvexChain(ConvexModel):
    """Goods move down a line of depots, one step in a period, and the last depot sells them.

    They cost more to hold the further they have come, and unmet demand is lost.
    """

    discount = 0.99
    horizon = 24

    def __init__(self, depots: int) -> None:
        self.stock_space = spaces.Box(0.0, 10 * _MEAN_DEMAND, (depots,), dtype=np.float64)
        self.start = np.full(depots, _MEAN_DEMAND)
        self.holding_costs = np.arange(1, depots + 1) / depots

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        return _MEAN_DEMAND * np.linspace(0.1, 1.9, 10)[:, None], np.full(10, 0.1)

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        # The first flow is the order from the supplier, and the last is the sales.
        flows = cp.Variable(len(self.start) + 1, nonneg=True)
        kept = stock - flows[1:]
        return Period(
            {"flows": flows},
            following=kept + flows[:-1],
            reward=-(self.holding_costs @ kept + _LOST_SALE_COST * (noise[0] - flows[-1])),
            constraints=[kept >= 0, flows[-1] <= noise[0]],
        )
