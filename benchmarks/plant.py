"""A plant that makes four seasonal products on two machines, for twelve months."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.agents.convex.agent import SDDP
from falp.agents.core.fit import Behaviour
from falp.benchmarks.convex_examples import equally_likely
from falp.benchmarks.referenced import Referenced
from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core import Array
from falp.envs.core.names import numbered
from falp.envs.networks import RuledModel

_ROUNDS = 11  # of SDDP, for the reference. Later ones take far longer, and gain little.
_PRODUCTS = 4
_MONTHS = 12
_FIRST_STOCKS = np.full(_PRODUCTS, 10.0)
_STOCK_RANGE = -600.0, 730.0  # No path from the start leaves it.
_LARGEST_BATCH = 60.0
_HOURS_OF_A_UNIT = np.array([[1.0, 1.0], [2.0, 0.5], [0.5, 2.0], [1.0, 1.5]])  # on each machine
_MACHINE_HOURS = np.array([130.0, 125.0])
_SLACK_HOURS = 1e-3  # A plan that fills a machine must still be allowed after it is rounded.
_HOLDING_COSTS = np.array([1.0, 1.5, 2.0, 1.0])
_BACKLOG_COSTS = np.array([8.0, 12.0, 20.0, 6.0])
_MONTHS_FROM_PEAK = np.subtract.outer(np.arange(_MONTHS), [6, 7, 9, 12])
_MEAN_DEMANDS = np.array([35.0, 30.0, 20.0, 15.0])
_FORECASTS = _MEAN_DEMANDS * (1 + 0.4 * np.cos(2 * np.pi * _MONTHS_FROM_PEAK / _MONTHS))
# Each demand is 30% above or below its forecast, and an even number of the four are below.
_SURPRISES = 1 + 0.3 * np.array(
    [signs for signs in itertools.product((-1, 1), repeat=_PRODUCTS) if np.prod(signs) > 0]
)


def _within_hours(batches: Array) -> Array:
    """Each plan, scaled down if need be until both machines have time for it."""
    utilisation = (batches @ _HOURS_OF_A_UNIT / _MACHINE_HOURS).max(axis=1, keepdims=True)
    return batches / utilisation.clip(1)


def _stock_cost(stocks: Any) -> Any:
    """A CVXPY expression, for one month's stocks or for rows of them."""
    import cvxpy as cp

    return cp.sum(cp.pos(stocks) @ _HOLDING_COSTS + cp.neg(stocks) @ _BACKLOG_COSTS)


class _Production(RuledModel, Referenced):
    """The state is the stocks, which are negative for a backlog, and the month.

    The action is the batches, which are made before the month's demand is known. The machines
    cannot keep up with the peak, so stock must be built ahead of it.
    """

    reference_method = "estimate: SDDP on a convex statement"
    paths = 300
    discount = 1.0
    horizon = _MONTHS
    observation_space = spaces.Box(
        *np.array([*[_STOCK_RANGE] * _PRODUCTS, (0, _MONTHS - 1)], np.float32).T
    )
    action_space = spaces.Box(0.0, _LARGEST_BATCH, (_PRODUCTS,))
    state_names = (*numbered("stock", _PRODUCTS), "month")
    action_names = tuple(numbered("batch", _PRODUCTS))
    start = np.append(_FIRST_STOCKS, 0)
    levels = np.full(_PRODUCTS, 20.0)

    def noise_cases(self) -> tuple[Array, Array]:
        return equally_likely(_SURPRISES)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        months = np.rint(states[:, -1]).astype(int)
        stocks = np.clip(states[:, :-1] + actions - _FORECASTS[months] * noise, *_STOCK_RANGE)
        costs = stocks.clip(0) @ _HOLDING_COSTS + (-stocks).clip(0) @ _BACKLOG_COSTS
        is_last = months == _MONTHS - 1
        return np.column_stack([stocks, months + ~is_last]), -costs, is_last

    def rule(self, states: Array, levels: Array) -> Array:
        """Produce up to the master plan's supply plus a safety stock, as far as the hours allow."""
        targets = self._planned_supplies[np.rint(states[:, -1]).astype(int)] + levels
        return _within_hours((targets - states[:, :-1]).clip(0, _LARGEST_BATCH))

    @cached_property
    def _planned_supplies(self) -> Array:
        """Each month's stock with its batch, in the best plan for demands that are as forecast."""
        import cvxpy as cp

        batches = cp.Variable(_FORECASTS.shape, bounds=[0, _LARGEST_BATCH])
        stocks = _FIRST_STOCKS[None] + cp.cumsum(batches - _FORECASTS, axis=0)
        in_time = batches @ _HOURS_OF_A_UNIT <= _MACHINE_HOURS[None]
        plan = cp.Problem(cp.Minimize(_stock_cost(stocks)), [in_time])
        plan.solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
        return stocks.value + _FORECASTS

    def reference_policy(self) -> Behaviour:
        agent = SDDP(seed=0, iterations=_ROUNDS).fit(ConvexPlant())

        def decide(states: Array) -> Array:
            # These stocks have met their demand already, so the convex statement sees no more.
            no_demand_or_regime = np.zeros((len(states), _PRODUCTS + 1))
            seen = np.hstack([states[:, :-1], no_demand_or_regime, states[:, -1:]])
            return _within_hours(agent.predict(seen)[0])

        return decide


class Plant(_Production):
    """A plan that needs more hours than a machine has is forbidden."""

    def allowed(self, states: Array, actions: Array) -> Array:
        return (actions @ _HOURS_OF_A_UNIT <= _MACHINE_HOURS + _SLACK_HOURS).all(axis=1)


class ScaledPlant(_Production):
    """Such a plan is scaled down instead. The optimum is the same, but no agent sees the limit."""

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        return super().step(states, _within_hours(actions), noise)


class ConvexPlant(ConvexModel):
    """The same problem. A period meets the last month's demand, and then produces for this one.

    It pays this month's expected cost at once, so the cuts need only describe the later months.
    """

    discount = 1.0
    horizon = _MONTHS
    start = _FIRST_STOCKS
    stock_space = spaces.Box(*_STOCK_RANGE, (_PRODUCTS,), dtype=np.float64)

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        if date == 0:
            return equally_likely(np.zeros((1, _PRODUCTS)))
        return equally_likely(_FORECASTS[date - 1] * _SURPRISES)

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        batches = cp.Variable(_PRODUCTS, nonneg=True)
        supplies = stock - noise + batches
        # Costs add up over the products, so it is enough to take all demands low, and all high.
        extremes = _FORECASTS[date] * [_SURPRISES.min(axis=0), _SURPRISES.max(axis=0)]
        return Period(
            {"batches": batches},
            following=supplies,
            reward=-sum(_stock_cost(supplies - demands) for demands in extremes) / 2,
            constraints=[batches <= _LARGEST_BATCH, batches @ _HOURS_OF_A_UNIT <= _MACHINE_HOURS],
        )
