"""The prices with the lowest bound, where there is one for each date and resource.

Cutting planes need more rounds, and a larger LP, for every price. So here the bound is smoothed:
each part takes a soft maximum over its actions, at some temperature. A quasi-Newton search lowers
that, at the cost of one pass through the dates for each step, and goes on at ever lower
temperatures. Its slope is each date's capacity less the parts' mean usage.

A date whose discount is tiny hardly moves the bound, which would leave its prices to chance. So
the search starts afresh from such a date, with the states that the parts have reached by then.

`market.py` has the bound and its source. The soft maximum of the scores q at temperature T is T *
log(sum(exp(q / T))), as in Nesterov, "Smooth Minimization of Non-smooth Functions" (2005).
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from falp.agents.coupled.market import Market
from falp.envs.core import Array
from falp.utils import deadline, progress
from falp.utils.compiler import compiled

# A search keeps its prices for the dates until the discount has fallen to this.
_KEPT = 1e-2
# It looks ahead until the discount has fallen to this.
_SEEN = 1e-7
# Each temperature is this share of the one before.
_COOLING = 0.2
# This many temperatures are enough to come down from a penalty that dwarfs all other rewards.
_TEMPERATURES = 30
# The search makes this many steps at each temperature.
_STEPS = 100
# Smoothing may raise the bound by this share of the parts' returns.
_TOLERANCE = 1e-8
# The mean usage may miss a capacity by this share of it.
_USAGE_TOLERANCE = 1e-5


def dated_prices(market: Market) -> Array:
    """Return a price for each date and resource. If time runs out, they are the best so far."""
    problem = market.problem
    width = market.rewards.shape[1]
    order = np.argsort(market.dates, kind="stable")
    edges = market.dates[order].searchsorted(np.arange(problem.dates + 1))
    kept, seen = (_dates_until(problem.discount, problem.dates, each) for each in (_KEPT, _SEEN))
    prices = np.zeros(market.refund.shape)
    shares = market.starts.copy()
    for first in range(0, problem.dates, kept):
        last = min(first + seen, problem.dates)
        rows = order[edges[first] : edges[last]]
        pairs = (rows[:, None] * width + np.arange(width)).ravel()
        window = Window(
            rewards=market.rewards[rows],
            usage=market.usage[rows],
            dates=market.dates[rows] - first,
            moves=market.model.stack.moves[pairs][:, rows],
            starts=shares[rows],
            capacity=market.model.capacity,
            discount=float(problem.discount),
            periods=last - first,
        )
        prices[first:last], visits = window.search(prices[first:last])
        # The next window starts from these states.
        shares[rows] = visits * (window.dates == kept)
        if deadline.passed():
            break
    return prices


def _dates_until(discount: float, dates: int, weight: float) -> int:
    return dates if discount >= 1 else min(math.ceil(math.log(weight, discount)), dates)


@dataclass(frozen=True, eq=False, kw_only=True)
class Window:
    """The parts over some dates. The arrays have a row for each state, in order of date."""

    rewards: Array
    usage: Array
    # The dates are counted from the first of the window.
    dates: Array
    # For each row and action, this gives the chance of each next row.
    moves: sparse.csr_array
    # This is the mean number of parts that start in each row.
    starts: Array
    capacity: Array
    discount: float
    periods: int

    def search(
        self, prices: Array, steps: int = _STEPS, temperatures: int = _TEMPERATURES
    ) -> tuple[Array, Array]:
        """Better prices, and the mean number of parts that are then in each row."""
        unpriced = np.zeros(prices.shape)
        idle = ~self.usage.any(axis=2)
        free, policy = self.solved(unpriced)
        resting, _ = replace(self, rewards=np.where(idle, self.rewards, -np.inf)).solved(unpriced)
        visits, used = self._followed(policy)
        worth = self.starts @ (free - resting)
        if (used <= self.capacity).all() or worth <= 0:
            return unpriced, visits
        # The first temperature follows from what the resources are worth to a part in a period.
        temperature = worth / self.starts.sum() / self._weights.sum()
        with suppress(deadline.OutOfTime):
            for number in range(1, temperatures + 1):
                temperature *= _COOLING
                prices = self._descended(prices, temperature, steps)
                values, _ = self.solved(prices)
                smooth, policy = self.solved(prices, temperature)
                progress.advance(0.5 / number**2)
                size = self.starts @ np.abs(values) + self.refund(prices)
                if self.starts @ (smooth - values) <= _TOLERANCE * size or deadline.passed():
                    break
        return prices, self._followed(policy)[0]

    def solved(self, prices: Array, temperature: float = 0.0) -> tuple[Array, Array]:
        """The value of each row, and its chance of taking each action."""
        return _backward(self.rewards, *self._arrays, self.discount, prices, temperature)

    def refund(self, prices: Array) -> float:
        return float((self._weights * prices @ self.capacity).sum())

    def _descended(self, origin: Array, temperature: float, steps: int) -> Array:
        from scipy.optimize import Bounds, minimize

        # In these units the bound curves about as much along every price, at every temperature.
        money = temperature * self.starts.sum()
        weights = self._weights
        units = money / np.where(self.capacity > 0, self.capacity, 1.0) / np.sqrt(weights)

        def bound_and_slope(changes: Array) -> tuple[float, Array]:
            deadline.check()
            prices = origin + units * changes.reshape(units.shape)
            values, policy = self.solved(prices, temperature)
            slope = weights * (self.capacity - self._followed(policy)[1]) * units
            return (self.starts @ values + self.refund(prices)) / money, slope.ravel() / money

        found = minimize(
            bound_and_slope,
            np.zeros(units.size),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds((-origin / units).ravel()),
            options={"maxfun": steps, "ftol": 0, "gtol": _USAGE_TOLERANCE, "maxcor": 20},
        )
        return np.maximum(origin + units * found.x.reshape(units.shape), 0.0)

    def _followed(self, policy: Array) -> tuple[Array, Array]:
        """The mean number of parts in each row, and their mean usage on each date."""
        visits = self.starts.copy()
        used = np.zeros((self.periods, len(self.capacity)))
        _forward(policy, *self._arrays, visits, used)
        return visits, used

    @cached_property
    def _weights(self) -> Array:
        return self.discount ** np.arange(self.periods)[:, None]

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """One type of index spares Numba a second compilation."""
        offsets, targets = self.moves.indptr.astype(np.int64), self.moves.indices.astype(np.int64)
        return self.usage, self.dates, offsets, targets, self.moves.data


@compiled
def _backward(
    rewards: Array,
    usage: Array,
    dates: Array,
    offsets: Array,
    targets: Array,
    chances: Array,
    discount: float,
    prices: Array,
    temperature: float,
) -> tuple[Array, Array]:
    values = np.zeros(len(rewards))
    policy = np.empty(rewards.shape)
    width = rewards.shape[1]
    for row in range(len(rewards) - 1, -1, -1):
        top = -np.inf
        for action in range(width):
            score = 0.0
            pair = row * width + action
            for case in range(offsets[pair], offsets[pair + 1]):
                score += chances[case] * values[targets[case]]
            score = rewards[row, action] + discount * score
            for resource in range(prices.shape[1]):
                score -= prices[dates[row], resource] * usage[row, action, resource]
            policy[row, action] = score
            top = max(top, score)
        total = 0.0
        for action in range(width):
            behind = top - policy[row, action]
            # Beyond 40 temperatures a weight is lost in rounding, and is not worth computing.
            near = 0 < behind < 40 * temperature
            policy[row, action] = math.exp(-behind / temperature) if near else 1.0 * (behind == 0)
            total += policy[row, action]
        for action in range(width):
            policy[row, action] /= total
        values[row] = top if total == 1 else top + temperature * math.log(total)
    return values, policy


@compiled
def _forward(
    policy: Array,
    usage: Array,
    dates: Array,
    offsets: Array,
    targets: Array,
    chances: Array,
    visits: Array,
    used: Array,
) -> None:
    """Add the later dates to the `visits` of the first, and add up what they use."""
    width = policy.shape[1]
    for row in range(len(policy)):
        for action in range(width):
            flow = visits[row] * policy[row, action]
            pair = row * width + action
            if flow > 0:
                for resource in range(used.shape[1]):
                    used[dates[row], resource] += flow * usage[row, action, resource]
                for case in range(offsets[pair], offsets[pair + 1]):
                    visits[targets[case]] += flow * chances[case]
