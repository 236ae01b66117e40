"""A river of dams beside thermal plants: the problem that SDDP was invented for."""

from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.special import ndtri

from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core import Array
from falp.utils import checks

# Amounts are in GWh, for each dam on the river. A unit of water makes one at each dam it passes.
_CAPACITY, _TURBINES, _DEMAND = 150.0, 70.0, 60.0
_PLANT_SIZES, _PLANT_COSTS = np.array([15.0, 15.0, 10.0]), np.array([20.0, 60.0, 150.0])
_SHORTFALL_COST = 1000.0
_HEADWATER = 0.6  # This share of the inflow enters at the first dam, if there are others.
_MOST_RESERVOIRS, _MOST_SCENARIOS = 50, 10_000


class HydroThermal(ConvexModel):
    """Each month, demand is met from the dams' turbines, three thermal plants, or not at all.

    Water that one dam releases or spills reaches the next in the same month. The inflow is
    seasonal, and also depends on the regime, which is a dry spell or a wet one. With `months` of
    None, the year repeats for ever.
    """

    discount, regimes, start_regime, cycle = 0.99, 2, 1, 12

    def __init__(self, reservoirs: int = 3, months: int | None = 24, inflows: int = 10) -> None:
        count = checks.whole("reservoirs", reservoirs, 1, _MOST_RESERVOIRS)
        self.horizon = checks.optional_whole("months", months, 1, 5000)
        self.inflows = checks.whole("inflows", inflows, 1, _MOST_SCENARIOS)
        self.reservoirs = count
        self.stock_space = spaces.Box(0.0, _CAPACITY, (count,), dtype=np.float64)
        self.start = np.full(count, _CAPACITY / 2)
        self.stock_names = [f"volume {dam + 1}" for dam in range(count)]
        self.noise_names = [f"inflow {dam + 1}" for dam in range(count)]
        # The rule's first guess at the thermal output with empty dams, and with full ones.
        self.levels = count * np.array([30.0, 15.0])

    def demand(self, date: Any) -> Any:
        return self.reservoirs * _DEMAND * (1 + 0.15 * np.cos(2 * np.pi * date / 12))

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        """Lognormal quantiles. Each side stream takes them in an order of its own."""
        season = 50 * (1 + 0.7 * np.sin(2 * np.pi * (date - 1) / 12)) * (0.6, 1.2)[regime]
        quantiles = np.exp(0.4 * ndtri((np.arange(self.inflows) + 0.5) / self.inflows) - 0.08)
        streams = [np.roll(quantiles, dam % 3) for dam in range(self.reservoirs)]
        shares = np.full(self.reservoirs, (1 - _HEADWATER) / max(self.reservoirs - 1, 1))
        shares[0] = 1 - shares[1:].sum()
        return season * shares * np.transpose(streams), np.full(self.inflows, 1 / self.inflows)

    def regime_chances(self, date: int, regime: int) -> list[float]:
        return [0.2, 0.8] if regime else [0.8, 0.2]

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        count = self.reservoirs
        release, spill = cp.Variable(count, nonneg=True), cp.Variable(count, nonneg=True)
        thermal, shortfall = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
        downstream = np.eye(count, k=-1) - np.eye(count)
        return Period(
            {"release": release, "spill": spill, "thermal": thermal, "shortfall": shortfall},
            following=stock + noise + downstream @ (release + spill),
            reward=-(_PLANT_COSTS @ thermal + _SHORTFALL_COST * shortfall),
            constraints=[
                release <= _TURBINES,
                thermal <= count * _PLANT_SIZES,
                cp.sum(release) + cp.sum(thermal) + shortfall == self.demand(date % 12),
            ],
        )

    def rule(self, states: Array, levels: Array) -> Array:
        """A hedging rule: the emptier the dams, the more the thermal plants produce.

        The dams share the rest of the demand, and use any water that they would otherwise spill.
        """
        count, demand = self.reservoirs, self.demand(states[:, -1] % 12)
        water = states[:, :count] + states[:, count:-2]
        fullness = np.minimum(water.mean(axis=1) / _CAPACITY, 1.0)
        wanted = demand - (levels[0] + (levels[1] - levels[0]) * fullness)
        release, spill = np.zeros((2, len(states), count))
        arriving = np.zeros(len(states))
        for dam in range(count):
            held, made = water[:, dam] + arriving, release.sum(axis=1)
            share = np.maximum((wanted - made) / (count - dam), held - _CAPACITY)
            release[:, dam] = share.clip(0, np.minimum(np.minimum(held, _TURBINES), demand - made))
            spill[:, dam] = np.maximum(held - release[:, dam] - _CAPACITY, 0.0)
            arriving = release[:, dam] + spill[:, dam]
        rest, sizes = demand - release.sum(axis=1), count * _PLANT_SIZES
        thermal = (rest[:, None] - (np.cumsum(sizes) - sizes)).clip(0, sizes)
        shortfall = np.maximum(rest - sizes.sum(), 0.0)
        return np.column_stack([release, spill, thermal, shortfall])


CONVEX = {"hydro-thermal": HydroThermal}
