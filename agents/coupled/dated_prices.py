"""The prices with the lowest bound, where there is one for each date and resource.

Cutting planes need more rounds, and a larger LP, for every price. So here the bound is smoothed:
each part takes a soft maximum over its actions, at some temperature. A quasi-Newton search lowers
that, at the cost of one pass through the dates for each step, and goes on at ever lower
temperatures. Its slope is each date's capacity less the parts' mean usage.

A date whose discount is tiny hardly moves the bound, which would leave its prices to chance. So
the search starts afresh from such a date, with the states that the parts have reached by then.
"""

import math
from contextlib import suppress

import numpy as np

from falp.agents.coupled.market import Market
from falp.agents.runtime import progress
from falp.envs.core import Array, deadline
from falp.envs.core.compiler import compiled

_KEPT, _SEEN = 1e-2, 1e-7  # the discounts up to which a search keeps its prices, and looks ahead
_COOLING = 0.2
_TEMPERATURES = 30  # enough to come down from a penalty that dwarfs all other rewards
_STEPS = 100  # at each temperature
_TOLERANCE = 1e-8  # of the parts' returns, by which smoothing may raise the bound
_BALANCED = 1e-5  # of a capacity, by which the mean usage may miss it


def dated_prices(market: Market) -> Array:
    """If time runs out, they are the best so far."""
    problem, stack = market.problem, market.model.stack
    order = np.argsort(market.dates, kind="stable")
    edges = market.dates[order].searchsorted(np.arange(problem.dates + 1))
    kept, seen = (_dates_until(problem.discount, problem.dates, each) for each in (_KEPT, _SEEN))
    prices, shares = np.zeros(market.refund.shape), market.starts
    with suppress(deadline.OutOfTime):
        for first in range(0, problem.dates, kept):
            last = min(first + seen, problem.dates)
            window = _Window(market, order[edges[first] : edges[last]], shares, first, last)
            window.search(prices[first:last])
            shares = np.zeros(len(stack.keys))
            following = market.dates[window.rows] == first + kept
            shares[window.rows[following]] = window.visits[following]
            if deadline.passed():
                break
    return prices


def _dates_until(discount: float, dates: int, weight: float) -> int:
    return dates if discount >= 1 else min(math.ceil(math.log(weight, discount)), dates)


class _Window:
    """The dates from `first` up to `last`, whose `rows` of the stack are in order of date.

    `shares` holds the mean number of parts that start in each row of the stack.
    """

    def __init__(self, market: Market, rows: Array, shares: Array, first: int, last: int) -> None:
        width = market.rewards.shape[1]
        pairs = (rows[:, None] * width + np.arange(width)).ravel()
        moves = market.model.stack.moves[pairs][:, rows]
        self.rows, self.visits = rows, shares[rows]
        self._starts, self._capacity = shares[rows], market.model.capacity
        self._discount = float(market.problem.discount)
        self._weights = self._discount ** np.arange(last - first)[:, None]
        self._periods = self._starts.sum() * self._weights.sum()  # of all parts together
        self._rewards, self._idle = market.rewards[rows], market.idle[rows]
        self._moves = moves.indptr.astype(np.int64), moves.indices.astype(np.int64), moves.data
        self._terms = market.usage[rows], market.dates[rows] - first

    def search(self, prices: Array) -> None:
        """Improve `prices` in place, and leave the `visits` that they lead to."""
        unpriced = np.zeros(prices.shape)
        free, policy = self._solved(self._rewards, unpriced, 0.0)
        idle, _ = self._solved(np.where(self._idle, self._rewards, -np.inf), unpriced, 0.0)
        # The first temperature follows from what the resources are worth to a part in a period.
        temperature = _COOLING * self._starts @ (free - idle) / max(self._periods, 1e-300)
        if (self._used(policy) <= self._capacity).all() or temperature <= 0:
            prices[:] = 0.0
            return
        for number in range(1, _TEMPERATURES + 1):
            self._descend(prices, temperature)
            values, _ = self._solved(self._rewards, prices, 0.0)
            smooth, policy = self._solved(self._rewards, prices, temperature)
            self._used(policy)
            progress.advance(0.5 / number**2)
            size = self._starts @ np.abs(values) + (self._weights * prices @ self._capacity).sum()
            if self._starts @ (smooth - values) <= _TOLERANCE * size or deadline.passed():
                return
            temperature *= _COOLING

    def _descend(self, prices: Array, temperature: float) -> None:
        from scipy.optimize import Bounds, minimize

        # In these units the bound curves about as much along every price, at every temperature.
        capacity = np.where(self._capacity > 0, self._capacity, 1.0)
        money = temperature * self._starts.sum()
        units, origin = money / capacity / np.sqrt(self._weights), prices.copy()

        def bound_and_slope(moves: Array) -> tuple[float, Array]:
            deadline.check()
            trial = origin + units * moves.reshape(units.shape)
            values, policy = self._solved(self._rewards, trial, temperature)
            bound = self._starts @ values + (self._weights * trial @ self._capacity).sum()
            slope = self._weights * (self._capacity - self._used(policy)) * units
            return bound / money, slope.ravel() / money

        found = minimize(
            bound_and_slope,
            np.zeros(units.size),
            method="L-BFGS-B",
            jac=True,
            bounds=Bounds((-origin / units).ravel()),
            options={"maxfun": _STEPS, "ftol": 0, "gtol": _BALANCED, "maxcor": 20},
        )
        prices[:] = np.maximum(origin + units * found.x.reshape(units.shape), 0.0)

    def _solved(self, rewards: Array, prices: Array, temperature: float) -> tuple[Array, Array]:
        """The value of each row, and its chance of taking each action."""
        terms = rewards, *self._terms, *self._moves
        return _backward(*terms, self._discount, prices, temperature)

    def _used(self, policy: Array) -> Array:
        """The mean usage on each date."""
        self.visits, used = self._starts.copy(), np.zeros((len(self._weights), len(self._capacity)))
        _forward(policy, *self._terms, *self._moves, self.visits, used)
        return used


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
    values, policy, width = np.zeros(len(rewards)), np.empty(rewards.shape), rewards.shape[1]
    for row in range(len(rewards) - 1, -1, -1):
        top = -np.inf
        for action in range(width):
            score, pair = 0.0, row * width + action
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
            flow, pair = visits[row] * policy[row, action], row * width + action
            if flow > 0:
                for resource in range(used.shape[1]):
                    used[dates[row], resource] += flow * usage[row, action, resource]
                for case in range(offsets[pair], offsets[pair + 1]):
                    visits[targets[case]] += flow * chances[case]
