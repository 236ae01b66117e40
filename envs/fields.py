"""Problems from other fields than inventory and options, each with a known optimum.

They are plain models with no hints, scored by their discounted return. Each optimum comes from a
method that suits only that problem, and that uses neither `step` nor any of falp's solvers.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from gymnasium import spaces
from scipy.optimize import lsq_linear
from scipy.special import lambertw, ndtri

from falp.envs.core import Array
from falp.envs.core.names import numbered
from falp.envs.networks import MAX_SIZE, RuledModel
from falp.utils import checks

_MAX_DATES = 10_000
_MAX_TABLE = 50_000_000  # This many numbers, in the largest array of a `solution`, take 400 MB.
# A normal quantity that is this many deviations from a limit passes it three times in 100,000.
_SAFE_DEVIATIONS = 4.0


class Field(RuledModel):
    @property
    @abstractmethod
    def solution(self) -> tuple[float, Array]:
        """The optimal return from the start, and the table that `optimal` acts by."""

    def rule(self, states: Array, levels: Array) -> Array:
        """By default it takes one action everywhere."""
        return np.tile(levels, (len(states), 1))

    def optimal(self, states: Array) -> Array:
        """The optimal actions. By default the table has them for each state."""
        return self.solution[1][tuple(states.astype(int).T)]


class DynamicPricing(Field):
    """A hotel prices three kinds of room for one night, as that night draws near.

    In each period a guest may come, who takes a room or none by multinomial logit. Late guests pay
    more. The state is the rooms left and the date. The rule is one fixed price for each kind.
    """

    discount = 1.0
    action_space = spaces.Box(30, 400, (3,))
    state_names = (*numbered("rooms left of kind", 3), "date")
    action_names = tuple(numbered("price of kind", 3))

    def __init__(self, rooms: int = 4, periods: int = 60, arrival: float = 0.7) -> None:
        self.start = checks.whole("rooms", rooms, 1, MAX_SIZE) * np.array([1, 2, 3, 0])
        self.horizon = periods = checks.whole("periods", periods, 1, _MAX_DATES)
        self.arrival = checks.number("arrival", arrival, 0, 1)
        self.observation_space = spaces.MultiDiscrete([*self.start[:3] + 1, periods])
        lateness = np.linspace(1, 1.5, periods)[:, None]
        self.worths, self.tastes = lateness * [160, 120, 90], 18 * lateness  # a row for each date
        self.levels = np.array([220.0, 165.0, 120.0])

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        rooms, dates, last = states[:, :3], states[:, 3].astype(int), len(self.worths) - 1
        odds = (rooms > 0) * np.exp((self.worths[dates] - actions) / self.tastes[dates])
        chances = self.arrival * odds / (1 + odds.sum(axis=1, keepdims=True))
        booked = np.diff(noise < chances.cumsum(axis=1), axis=1, prepend=False)
        following = np.column_stack([rooms - booked, np.minimum(dates + 1, last)]).astype(float)
        return following, (booked * actions).sum(axis=1), dates == last

    @cached_property
    def solution(self) -> tuple[float, Array]:
        """By backward induction. Under logit choice, all rooms get one markup over their worth if
        kept, which Lambert's function gives (Dong, Kouvelis and Tian, 2009)."""
        _require_small(self.worths.size * np.prod(self.start + 1.0), "rooms or periods")
        revenues, table = np.zeros(self.start[:3] + 1), []
        for worths, (taste,) in zip(self.worths[::-1], self.tastes[::-1], strict=True):
            kept = np.stack([np.diff(revenues, axis=kind, prepend=-np.inf) for kind in range(3)], 3)
            surplus = taste * lambertw(np.exp((worths - kept) / taste - 1).sum(axis=3)).real
            prices, surplus = self._within_limits(worths, taste, kept, surplus)
            table.append(prices)
            revenues = revenues + self.arrival * surplus
        return float(revenues[-1, -1, -1]), np.stack(table[::-1], axis=3)

    def _within_limits(
        self, worths: Array, taste: float, kept: Array, surplus: Array
    ) -> tuple[Array, Array]:
        """The best prices that the action space holds, and the mean surplus from a guest at them.

        The surplus is a ratio, so Dinkelbach's iteration finds its maximum. It ends at once if the
        prices of the closed form are within the limits.
        """
        in_stock = np.isfinite(kept)
        while True:
            wanted = kept + taste + surplus[..., None]
            prices = wanted.clip(self.action_space.low, self.action_space.high)
            odds = in_stock * np.exp((worths - prices) / taste)
            margins = np.where(in_stock, prices - kept, 0.0)
            earned = (odds * margins).sum(axis=3) / (1 + odds.sum(axis=3))
            if np.abs(earned - surplus).max() < 1e-9:
                return prices, earned
            surplus = earned


class Reservoirs(Field):
    """Three hydroelectric dams on one river, run month by month for ever.

    The state is their volumes, whether last month was wet, and the month. The action is each dam's
    release in whole units, which reaches the next dam with any overflow. Rain persists, and peaks
    in spring. The price of power peaks in winter, and falls as more is sold. The rule is the
    standard operating policy: each dam releases a fixed target, or all that it holds.
    """

    discount = 0.99
    action_space = spaces.MultiDiscrete([7, 8, 9])
    state_names = (*numbered("volume", 3), "wet", "month")
    action_names = tuple(numbered("release", 3))
    _HEADS, _CATCHMENTS = np.array([3.0, 1.0, 2.0]), np.array([2.6, 0.9, 1.1])
    _RAINS = np.array([0.4, 0.7, 1.0, 1.3, 1.6])  # equally likely, as shares of the usual inflow

    def __init__(self, capacity: int = 10) -> None:
        self.capacities = checks.whole("capacity", capacity, 1, MAX_SIZE) * np.array([2, 1, 1])
        seasons = np.arange(12) * np.pi / 6
        self.observation_space = spaces.MultiDiscrete([*self.capacities + 1, 2, 12])
        self.start, self.levels = np.append(self.capacities // 2, [0, 0]), np.array([3.0, 4.0, 5.0])
        self.prices, thaw = 60 + 25 * np.cos(seasons), 1 + 0.8 * np.cos(seasons - 2)
        usual = thaw[:, None, None] * np.outer([0.8, 1.3], self._RAINS)
        self.inflows = np.rint(usual[..., None] * self._CATCHMENTS)  # by month, wetness, rain, dam

    def noise_cases(self) -> tuple[Array, Array]:
        return np.arange(5), np.full(5, 0.2)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        (wet, month), rain = states[:, 3:].astype(int).T, noise[:, 0].astype(int)
        released = np.minimum(actions, states[:, :3])
        volumes = self._overflowed(_moved(states[:, :3], released) + self.inflows[month, wet, rain])
        following = np.column_stack([volumes, rain + wet >= 3, (month + 1) % 12])
        return following, self._revenues(released, month), np.zeros(len(states), dtype=bool)

    def _overflowed(self, volumes: Array) -> Array:
        for dam in range(2):
            volumes[..., dam + 1] += np.maximum(volumes[..., dam] - self.capacities[dam], 0)
        return np.minimum(volumes, self.capacities)

    def _revenues(self, released: Array, month: Array | int) -> Array:
        power = released @ self._HEADS
        return power * (self.prices[month] - 0.6 * power)

    @cached_property
    def solution(self) -> tuple[float, Array]:
        """By value iteration, a year at a time, until every value rises by the same amount."""
        shape, releases = self.capacities + 1, _grid(self.action_space.nvec)
        _require_small(shape.prod(dtype=float) * releases.size, "capacity")
        volumes, wide = _grid(shape)[:, None], shape + self.action_space.nvec.max()
        released = np.minimum(releases, volumes)
        moved = np.ravel_multi_index(tuple(_moved(volumes, released).T), wide).T
        values, table = np.zeros((2, *shape)), np.zeros((*shape, 2, 12, 3))
        while True:
            before = values
            for month in reversed(range(12)):
                ahead, revenues = np.zeros((2, wide.prod())), self._revenues(released, month)
                for wet, rain in np.ndindex(2, 5):
                    landed = self._overflowed(_grid(wide) + self.inflows[month, wet, rain])
                    ahead[wet] += values[int(rain + wet >= 3), *landed.astype(int).T] / 5
                scores = revenues + self.discount * ahead[:, moved]
                values = scores.max(axis=2).reshape(2, *shape)
                table[..., month, :] = releases[scores.argmax(axis=2).T].reshape(*shape, 2, 3)
            if np.ptp(values - before) < 1e-8 * values.max():
                later = (values - before).mean() / (self.discount**-12 - 1)
                return float(values[0, *self.start[:3]] + later), table


def _require_small(numbers: float, arguments: str) -> None:
    if numbers > _MAX_TABLE:
        raise ValueError(
            f"The optimum would need a table of {numbers:,.0f} numbers, and the limit is "
            f"{_MAX_TABLE:,}. Lower {arguments}."
        )


def _grid(sizes: Array) -> Array:
    return np.array(list(np.ndindex(*sizes)))


def _moved(volumes: Array, released: Array) -> Array:
    moved = volumes - released
    moved[..., 1:] += released[..., :-1]
    return moved


class TradeExecution(Field):
    """A broker sells three blocks of shares in a day, and whatever is left at the last date.

    Each sale depresses the price, which recovers slowly (Obizhaeva and Wang, 2013). Holding is
    risky, but a fading signal predicts the price's drift. The state is the holdings in thousands,
    the depressions, the signals and the date. The rule sells a fixed percentage of an even pace.
    """

    action_space: spaces.Box
    discount, noise_dim = 1.0, 3
    state_names = (
        *numbered("holding", 3),
        *numbered("depression", 3),
        *numbered("signal", 3),
        "date",
    )
    action_names = tuple(numbered("sale", 3))
    _SHARES, _IMPACTS = np.array([300.0, 120.0, 500.0]), np.array([1.2e-3, 5e-3, 5e-4])
    _VOLATILITIES, _RECOVERY, _FADING = np.array([0.3, 0.7, 0.15]), 0.3, 0.25

    def __init__(self, dates: int = 10, risk_aversion: float = 2e-3) -> None:
        self.horizon = dates = checks.whole("dates", dates, 1, _MAX_DATES)
        risk_aversion = checks.number("risk_aversion", risk_aversion, 0)
        self.start = np.append(self._SHARES, np.zeros(7))
        correlations = 0.4 + 0.6 * np.eye(3)
        self.risk = risk_aversion * correlations * np.outer(self._VOLATILITIES, self._VOLATILITIES)
        self.shocks, self.levels = 0.03 * self._VOLATILITIES, np.full(3, 130.0)
        reach = np.concatenate([self._SHARES, self._IMPACTS * self._SHARES, 10 * self.shocks])
        self._low = self.start / 2 - np.append(reach, 0)
        self._high = self.start / 2 + np.append(reach, dates - 1)
        self.observation_space = spaces.Box(self._low, self._high, dtype=np.float64)
        self.action_space = spaces.Box(-self._SHARES / 3, 2 * self._SHARES / 3, dtype=np.float64)

    def noise(self, uniform: Array) -> Array:
        return ndtri(uniform)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        held, depressions, signals, date = np.split(states, [3, 6, 9], axis=1)
        last = date == self._high[-1]
        kept = np.where(last, 0.0, np.clip(held - actions, self._low[:3], self._high[:3]))
        sold = held - kept
        costs = sold * (depressions + self._IMPACTS * sold) + kept * (kept @ self.risk - signals)
        depressions = (1 - self._RECOVERY) * (depressions + self._IMPACTS * sold)
        signals = (1 - self._FADING) * signals + self.shocks * noise
        following = np.hstack([kept, depressions, signals, date + 1])
        return following.clip(self._low, self._high), -costs.sum(axis=1), last[:, 0]

    def rule(self, states: Array, levels: Array) -> Array:
        return levels / 100 * states[:, :3] / (self._high[-1] + 1 - states[:, 9:])

    def optimal(self, states: Array) -> Array:
        return np.einsum("nij,nj->ni", self.solution[1][states[:, 9].astype(int)], states[:, :9])

    @cached_property
    def solution(self) -> tuple[float, Array]:
        """By Riccati's recursion, which knows nothing of the spaces' limits.

        The first sale is the largest, and is made in a known state. So it is held to the limits by
        a small quadratic program. If a later date could meet a limit, no optimum is stated.
        """
        held, depressions, signals, sold = np.split(np.eye(12), 4)  # each picks from (state, sales)
        kept, pushed = held - sold, depressions + np.diag(self._IMPACTS) @ sold
        costs = sold.T @ pushed + kept.T @ (self.risk @ kept - signals)
        moves = np.vstack([kept, (1 - self._RECOVERY) * pushed, (1 - self._FADING) * signals])
        ahead, constant, gains = np.zeros((9, 9)), 0.0, []
        dates = round(self._high[-1]) + 1
        for later in range(dates):
            constant += np.diag(ahead)[6:] @ self.shocks**2
            form = (costs + costs.T) / 2 + moves.T @ ahead @ moves
            gains.append(-np.linalg.solve(form[9:, 9:], form[9:, :9]) if later else held[:, :9])
            if 0 < later == dates - 1:
                gains[-1] = self._first_gain(gains[-1], form[9:, 9:])
            closed = np.vstack([np.eye(9), gains[-1]])
            ahead = closed.T @ form @ closed
        self._require_room(gains[::-1], moves)
        return float(-self.start[:9] @ ahead @ self.start[:9] - constant), np.array(gains[::-1])

    def _first_gain(self, gain: Array, curvature: Array) -> Array:
        """`gain`, changed so that at the start it gives the best sales that the space holds."""
        start, root = self.start[:9], np.linalg.cholesky(curvature).T
        limits = self.action_space.low, self.action_space.high
        sales = lsq_linear(root, root @ gain @ start, limits, method="bvls").x
        return gain + np.outer(sales - gain @ start, start) / (start @ start)

    def _require_room(self, gains: list[Array], moves: Array) -> None:
        """Follow the mean and covariance of the state, and refuse if they come near a limit."""
        low = np.append(self._low[:9], self.action_space.low)
        high = np.append(self._high[:9], self.action_space.high)
        mean, covariance = self.start[:9], np.zeros((9, 9))
        for date, gain in enumerate(gains):
            closed = np.vstack([np.eye(9), gain])
            spreads = np.sqrt(np.diag(closed @ covariance @ closed.T).clip(0))
            room = np.minimum(closed @ mean - low, high - closed @ mean)
            cramped = room < _SAFE_DEVIATIONS * spreads - 1e-9
            # The last date sells all that is left, so the limits on an action do not apply to it.
            if cramped[: 9 if date == len(gains) - 1 else 12].any():
                raise ValueError(
                    "With these arguments the best trades can meet the spaces' limits, so no "
                    "optimum is known. Use fewer dates, or a risk_aversion nearer to 0.002."
                )
            moved = moves @ closed
            mean = moved @ mean
            covariance = moved @ covariance @ moved.T + np.diag(np.r_[np.zeros(6), self.shocks**2])


FIELDS: dict[str, type[Field]] = {
    "pricing": DynamicPricing,
    "reservoirs": Reservoirs,
    "execution": TradeExecution,
}
