"""A site with solar panels and a battery, run hour by hour for ever, in two statements."""

from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtri

from falp.agents.core.fit import Behaviour
from falp.benchmarks import dispatch
from falp.benchmarks.controls import Controls
from falp.benchmarks.convex_examples import equally_likely
from falp.benchmarks.dispatch import CAPACITY, EFFICIENCY, EXPORT_SHARE, HOURS, POWER
from falp.benchmarks.referenced import Referenced
from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core import Array
from falp.envs.networks import RuledModel
from falp.utils import checks

_CLOCK = np.arange(HOURS)
_USUAL_PRICES = np.ravel(
    [
        [52, 48, 45, 44, 46, 55, 75, 95, 85, 65, 50, 42],
        [38, 38, 42, 55, 78, 115, 135, 120, 95, 78, 65, 57],
    ]
)
_CLEAR_SKY_OUTPUT = (-2 * np.cos(2 * np.pi * _CLOCK / HOURS)).clip(0)
# The load has a peak at breakfast, and a larger one in the evening.
_LOADS = 0.6 + np.exp(-(((_CLOCK[:, None] - [8, 19]) / [2.0, 2.5]) ** 2)) @ [0.25, 0.5]
_RANGES = (-1.5, 1.5), (0.0, 1.0)  # of the price shock's log, and of the sky's clearness


def _time_of_use_flows(states: Array, levels: Array, net_loads: Array, wear: float) -> Array:
    """The simple rule, for states that begin with the charge and end with the hour.

    Its thresholds apply to the hour's usual price. A shock lasts for hours, so it says little about
    when to charge, and thresholds on the actual price do worse.
    """
    prices = _USUAL_PRICES[np.rint(states[:, -1:]).astype(int)]
    return dispatch.threshold_flows(levels, states[:, :1], prices, net_loads, wear)


class _Site(Referenced):
    """What both statements share. A path lasts about 1,800 hours, so few of them are needed."""

    reference_method = "estimate: value iteration on a grid"
    paths = 40
    discount = 0.995
    levels = np.array([55.0, 60.0])


class Battery(_Site, RuledModel):
    """The state is the charge, the log of a price shock, the sky's clearness and the hour.

    The action is the flow into the battery, each unit of which costs `wear`. What the battery can
    gain is small beside the site's whole bill, and smaller still if the wear is high.
    """

    noise_dim = 2
    observation_space = spaces.Box(
        *np.array([(0, CAPACITY), *_RANGES, (0, HOURS - 1)], np.float32).T
    )
    action_space = spaces.Box(-POWER, POWER, (1,))
    state_names = ("charge", "price shock", "clearness", "hour")
    action_names = ("flow",)
    start = np.array([CAPACITY / 2, 0.0, 0.6, 0.0])
    # The shock and the clearness are autoregressions around their starts, within their ranges.
    _PERSISTENCE = np.array([0.85, 0.9])
    _VOLATILITY = np.array([0.2, 0.12])

    def __init__(self, wear: float = 5.0) -> None:
        self.wear = checks.number("wear", wear, 0)

    def states_at(self, unit: Array) -> Array:
        states = super().states_at(unit)
        states[:, 3] = np.minimum(np.floor(HOURS * unit[:, 3]), HOURS - 1)
        return states

    def noise(self, uniform: Array) -> Array:
        return ndtri(uniform.clip(1e-9, 1 - 1e-9))

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        charges = (states[:, :1] + actions).clip(0, CAPACITY)
        hours = (np.rint(states[:, 3:]) + 1) % HOURS
        following = np.hstack([charges, self._next_conditions(states[:, 1:3], noise), hours])
        rewards = dispatch.earnings(charges - states[:, :1], *self._market(states), self.wear)
        return following, rewards[:, 0], np.zeros(len(states), dtype=bool)

    def _next_conditions(self, conditions: Array, noise: Array) -> Array:
        usual = self.start[1:3]
        moved = usual + self._PERSISTENCE * (conditions - usual) + self._VOLATILITY * noise
        return moved.clip(*np.transpose(_RANGES))

    def _market(self, states: Array) -> tuple[Array, Array]:
        """A column of prices, and one of net loads."""
        hours = np.rint(states[:, 3:]).astype(int)
        net_loads = _LOADS[hours] - _CLEAR_SKY_OUTPUT[hours] * states[:, 2:3]
        return _USUAL_PRICES[hours] * np.exp(states[:, 1:2]), net_loads

    def rule(self, states: Array, levels: Array) -> Array:
        return _time_of_use_flows(states, levels, self._market(states)[1], self.wear)

    def reference_policy(self) -> Behaviour:
        axes = np.linspace(*_RANGES[0], 31), np.linspace(*_RANGES[1], 11)
        nodes = np.stack(np.meshgrid([0.0], *axes, _CLOCK, indexing="ij"), axis=-1).reshape(-1, 4)
        prices, net_loads = (each.reshape(-1, HOURS).T for each in self._market(nodes))
        transitions = np.kron(*(self._transitions(*each) for each in enumerate(axes)))
        table = dispatch.iterated_worths(
            prices, net_loads, transitions, self.wear, self.discount, points=81
        )
        shape = HOURS, *map(len, axes), -1
        worths = RegularGridInterpolator((_CLOCK, *axes), table.reshape(shape))

        def decide(states: Array) -> Array:
            ahead = worths(states[:, [3, 1, 2]])
            return dispatch.greedy_flows(ahead, states[:, :1], *self._market(states), self.wear)

        return decide

    def _transitions(self, entry: int, axis: Array) -> Array:
        """One condition's chain on its axis. Each outcome is shared between its two neighbours."""
        quantiles = ndtri(np.linspace(0, 1, 1001)[1::2])
        reached = self._next_conditions(axis[:, None, None], quantiles[:, None])[:, :, entry]
        distances = np.abs(reached[:, :, None] - axis) / (axis[1] - axis[0])
        return (1 - distances).clip(0).mean(axis=1)


class WornBattery(Battery):
    def __init__(self, wear: float = 12.0) -> None:
        super().__init__(wear)


class ConvexBattery(_Site, ConvexModel, Controls):
    """The regime is the level of prices, and the noise is the panels' output. The load is steady.

    The control is the flow into the battery.
    """

    cycle = HOURS
    regimes = 3
    start_regime = 1
    start = (CAPACITY / 2,)
    stock_space = spaces.Box(0.0, CAPACITY, (1,), dtype=np.float64)
    control_space = spaces.Box(-POWER, POWER, (1,), dtype=np.float64)
    _PRICES = np.outer(_USUAL_PRICES, [0.6, 1.0, 1.7])  # by hour and regime
    _SWITCHES = np.array([[0.85, 0.15, 0.0], [0.1, 0.8, 0.1], [0.0, 0.2, 0.8]])
    _OUTPUTS = np.outer(_CLEAR_SKY_OUTPUT, [0.2, 0.6, 1.0])  # by hour and sky
    _LOAD = 0.8
    _WEAR = 8.0

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        return equally_likely(self._OUTPUTS[date, :, None])

    def regime_chances(self, date: int, regime: int) -> Array:
        return self._SWITCHES[regime]

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        flows = cp.Variable(2, nonneg=True)
        metered = self._LOAD - noise[0] + flows @ np.array([1 / EFFICIENCY, -EFFICIENCY])
        billed = cp.maximum(metered, EXPORT_SHARE * metered)
        return Period(
            {"in and out": flows},
            following=stock + flows[0] - flows[1],
            reward=-(self._PRICES[date, regime] * billed + self._WEAR * cp.sum(flows)),
            constraints=[flows <= POWER],
        )

    def completed(self, states: Array, controls: Array) -> Array:
        flows = controls.clip(-states[:, :1], CAPACITY - states[:, :1])
        return np.hstack([flows, -flows]).clip(0)

    def _market(self, states: Array) -> tuple[Array, Array, float]:
        regimes, hours = states[:, 2:].astype(int).T
        return self._PRICES[hours, regimes, None], self._LOAD - states[:, 1:2], self._WEAR

    def rule(self, states: Array, levels: Array) -> Array:
        flows = _time_of_use_flows(states, levels, *self._market(states)[1:])
        return self.completed(states, flows)

    def reference_policy(self) -> Behaviour:
        # A condition is a regime and a sky. The sky has no memory, so it does not change a worth.
        skies = self._OUTPUTS.shape[1]
        prices = self._PRICES.repeat(skies, axis=1)
        net_loads = np.tile(self._LOAD - self._OUTPUTS, self.regimes)
        transitions = np.kron(self._SWITCHES, np.full((skies, skies), 1 / skies))
        worths = dispatch.iterated_worths(
            prices, net_loads, transitions, self._WEAR, self.discount, points=2001
        )[:, ::skies]

        def decide(states: Array) -> Array:
            regimes, hours = states[:, 2:].astype(int).T
            ahead = worths[hours, regimes]
            flows = dispatch.greedy_flows(ahead, states[:, :1], *self._market(states))
            return self.completed(states, flows)

        return decide
