"""Five small convex problems with published optima, whose data are those of SDDP.jl's examples.

See Dowson and Kapelevich, "SDDP.jl: a Julia package for stochastic dual dynamic programming".
"""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.agents.core.fit import Behaviour
from falp.benchmarks.controls import Controls
from falp.benchmarks.extensive_form import ShortConvexModel
from falp.benchmarks.referenced import Referenced
from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core import Array


def _up_to(most: float, entries: int = 1) -> spaces.Box:
    return spaces.Box(0.0, most, (entries,), dtype=np.float64)


def equally_likely(outcomes: Any) -> tuple[Array, Array]:
    rows = np.array(outcomes, dtype=float)
    return rows, np.ones(len(rows)) / len(rows)


class AirConditioning(ShortConvexModel, Controls):
    """A factory builds whole air conditioners for three months. The control is the stock to keep.

    Beyond its normal capacity it pays for overtime. The published optimal cost is 62,500.
    """

    horizon = 3
    start = (0,)
    stock_space = control_space = _up_to(100)
    _CAPACITY = 200
    _UNIT_COSTS = np.array([100.0, 300.0])  # in normal hours, and in overtime
    _HOLDING_COST = 50.0

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        return equally_likely([[100]] if date == 0 else [[100], [300]])

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        output = cp.Variable(2, integer=True)
        kept = stock - noise + cp.sum(output)
        return Period(
            {"output": output},
            following=kept,
            reward=-(self._UNIT_COSTS @ output + self._HOLDING_COST * cp.sum(kept)),
            constraints=[output >= 0, output[0] <= self._CAPACITY],
        )

    def completed(self, states: Array, controls: Array) -> Array:
        needed = np.rint(controls[:, 0] + states[:, 1] - states[:, 0]).clip(0)
        normal = np.minimum(needed, self._CAPACITY)
        return np.column_stack([normal, needed - normal])


class AssetManagement(ShortConvexModel, Controls):
    """Savings are split between stocks and bonds three times, and must then pay for college.

    It is the financial plan in Birge and Louveaux's "Introduction to Stochastic Programming", whose
    optimal utility is -1.514. The control is the share in stocks.
    """

    horizon = 4
    start = (55, 0)
    stock_space = _up_to(200, 2)
    control_space = _up_to(1)
    GROWTH = np.array([[1.25, 1.14], [1.06, 1.12]])  # of stocks and bonds, in good times and bad
    GOAL = 80.0
    SHORTFALL_COST = 4.0  # A unit above the goal is worth 1.

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        return equally_likely(np.ones((1, 2)) if date == 0 else self.GROWTH)

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        holdings = cp.Variable(2, nonneg=True)
        surplus = cp.sum(holdings) - self.GOAL
        utility = surplus - (self.SHORTFALL_COST - 1) * cp.neg(surplus)
        return Period(
            {"holdings": holdings},
            following=holdings,
            reward=utility if date + 1 == self.horizon else 0.0,
            constraints=[cp.sum(holdings) == noise @ stock],
        )

    def completed(self, states: Array, controls: Array) -> Array:
        wealth = (states[:, :2] * states[:, 2:4]).sum(axis=1, keepdims=True)
        return wealth * np.hstack([controls, 1 - controls])


class CapacityExpansion(ShortConvexModel, Controls):
    """Four kinds of power station are built, to serve three blocks of load from the next period.

    It is SDDP.jl's "problem 5.2" in three stages, whose published optimal cost is 406,712.49. The
    controls are the capacities to add.
    """

    horizon = 3
    start = (0, 0, 0, 0)
    stock_space = _up_to(30_000, 4)
    control_space = _up_to(10_000, 4)
    _BUILDING_COSTS = np.array([16.0, 5.0, 32.0, 2.0])
    _RUNNING_COSTS = np.array([25.0, 80.0, 6.5, 160.0])
    _DURATIONS = np.array([8760, 7000, 1500]) / 8760  # of the blocks, as shares of a year
    _LOADS = np.array([[3919.0, 3410.0, 2986.0], [7086.0, 1918.0, 2165.0]])
    _SHEDDING_COST = 1e5  # for taking one unit off every block

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        if date == 0:
            return equally_likely(np.zeros((1, 3)))
        return self._LOADS, np.array([0.9, 0.1])

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        added = cp.Variable(4, nonneg=True)
        dispatch = cp.Variable((4, 3), nonneg=True)
        shed = cp.Variable(nonneg=True)
        running = self._RUNNING_COSTS @ dispatch @ self._DURATIONS
        return Period(
            {"added": added, "dispatch": dispatch, "shed": shed},
            following=stock + added,
            reward=-(self._BUILDING_COSTS @ added + running + self._SHEDDING_COST * shed),
            constraints=[dispatch @ np.ones(3) <= stock, np.ones(4) @ dispatch >= noise - shed],
        )

    def completed(self, states: Array, controls: Array) -> Array:
        """As little as possible is shed, and the cheapest stations serve the longest blocks."""
        capacities = states[:, :4]
        loads = states[:, 4:7]
        largest = np.sort(loads, axis=1)[:, ::-1].cumsum(axis=1)
        excess = (largest - capacities.sum(axis=1, keepdims=True)) / np.arange(1, 4)
        shed = excess.max(axis=1, keepdims=True).clip(0)
        merit_order = self._RUNNING_COSTS.argsort()
        supply = capacities[:, merit_order].cumsum(axis=1)
        demand = (loads - shed).clip(0).cumsum(axis=1)
        # This is what the cheapest few stations give to the longest few blocks, in all.
        served = np.minimum(supply[:, :, None], demand[:, None])
        by_merit = np.diff(np.diff(served, axis=1, prepend=0.0), axis=2, prepend=0.0).clip(0)
        dispatch = by_merit[:, merit_order.argsort()].reshape(len(states), -1)
        added = np.minimum(controls, self.stock_space.high - capacities)
        return np.hstack([added, dispatch, shed])


class HydroValley(ShortConvexModel, Controls):
    """Two dams on one river sell power for three periods, at a price that is a Markov chain.

    Rain need not be stored, but stored water is costly to spill. The published optimal revenue is
    855. The controls are the flows through the turbines.
    """

    horizon = 3
    regimes = 2
    start = (200, 200)
    stock_space = _up_to(200, 2)
    control_space = _up_to(70, 2)
    # A turbine's output is linear between these points, and between the first and standing still.
    _FLOWS = np.array([50.0, 60.0, 70.0])
    _OUTPUTS = np.array([55.0, 65.0, 70.0])
    _PRICES = ((1, 1), (2, 1), (3, 4))  # by date and regime
    _SPILL_COST = 1000.0

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        return equally_likely([[0, 0]] if date == 0 else [[0, 0], [20, 0], [50, 20]])

    def regime_chances(self, date: int, regime: int) -> tuple[float, float]:
        return ((0.6, 0.4), (0.3, 0.7))[regime]

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        weights = cp.Variable((2, 3), nonneg=True)
        stored = cp.Variable(2, nonneg=True)
        spilt = cp.Variable(2, nonneg=True)
        outflows = weights @ self._FLOWS + spilt
        revenue = self._PRICES[date][regime] * cp.sum(weights @ self._OUTPUTS)
        return Period(
            {"weights": weights, "stored": stored, "spilt": spilt},
            following=stock + stored - outflows + np.eye(2, k=-1) @ outflows,
            reward=revenue - self._SPILL_COST * cp.sum(spilt),
            constraints=[weights @ np.ones(3) <= 1, stored <= noise],
        )

    def completed(self, states: Array, controls: Array) -> Array:
        flows, stored, spilt = np.zeros((3, len(states), 2))
        from_above = np.zeros(len(states))
        for dam, capacity in enumerate(self.stock_space.high):
            water = states[:, dam] + from_above
            rain = states[:, 2 + dam]
            most = np.minimum(water + rain, self._FLOWS[-1])
            flows[:, dam] = np.maximum(controls[:, dam], water - capacity).clip(0, most)
            room = capacity - water + flows[:, dam]
            stored[:, dam] = room.clip(0, rain)
            spilt[:, dam] = (-room).clip(0)
            from_above = flows[:, dam] + spilt[:, dam]
        weights = [np.interp(flows, [0, *self._FLOWS], point) for point in np.eye(4)[1:]]
        return np.hstack([np.stack(weights, axis=2).reshape(len(states), -1), stored, spilt])


class SingleReservoir(ConvexModel, Referenced, Controls):
    """One dam and a thermal plant meet a demand for ever. The control is the dam's output.

    The noise is the inflow and the demand. The published optimal cost is 119.167.
    """

    reference_method = "exact: water first"
    discount = 0.9
    start = (10,)
    stock_space = spaces.Box(5.0, 15.0, (1,), dtype=np.float64)
    control_space = _up_to(7.5)
    levels = np.array([5.0])
    _COSTS = np.array([0.0, 1.0, 10.0])  # of the dam's output, the plant's, and a spill

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        return equally_likely([[0, 7.5], [5, 5], [10, 2.5]])

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        uses = cp.Variable(3, nonneg=True)
        return Period(
            {"hydro, thermal and spill": uses},
            following=stock + noise[0] - uses[0] - uses[2],
            reward=-self._COSTS @ uses,
            constraints=[uses[0] + uses[1] == noise[1]],
        )

    def completed(self, states: Array, controls: Array) -> Array:
        water = states[:, 0] + states[:, 1]
        demand = states[:, 2]
        overflow = water - self.stock_space.high
        most = np.minimum(water - self.stock_space.low, demand)
        hydro = np.maximum(controls[:, 0], overflow).clip(0, most)
        return np.column_stack([hydro, demand - hydro, (overflow - hydro).clip(0)])

    def rule(self, states: Array, levels: Array) -> Array:
        """The standard operating policy: the dam produces a fixed target, if it can."""
        return self.completed(states, np.tile(levels, (len(states), 1)))

    def reference_policy(self) -> Behaviour:
        """Fuel never gets dearer, so water that is kept saves no more later, and may spill."""
        return partial(self.rule, levels=self.control_space.high)
