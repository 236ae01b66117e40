"""The prices of the resources, and the bound that they prove.

Let the parts hire each resource at a price, and refund the price of the whole capacity. Any policy
that keeps to the capacity then earns at least as much as before, and the parts no longer interact.
So for any prices, the sum of the parts' optima plus the refund is a bound. The lowest such bound is
also the optimum of the approximate LP whose value function is a sum over the parts, if that LP
keeps to the capacity only on average.

The bound is convex in the prices, and each set of the parts' policies gives a plane below it.
Kelley's method minimises the highest of the planes found so far, through CVXPY.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from falp.agents.bounds import LAGRANGIAN, UNSEEN, Bound
from falp.agents.coupled.model import Coupled
from falp.agents.exact.finite import TransitionTable
from falp.agents.exact.policy_iteration import chain, chain_sums, improve, optimum
from falp.agents.runtime import progress
from falp.agents.runtime.numerics import SolverError
from falp.envs.core import Array, Problem, deadline

_GROUPS = 32  # of parts, each with planes of its own. More need fewer rounds, but a larger LP
_MAX_ROUNDS = 300
_MONEY = 1e4  # what the parts' returns add up to in the LP
_TOLERANCE = 1e-10  # of the parts' returns, between the bound and the planes
_HORIZONS, _MOST_PERIODS = 3, 60  # effective horizons that get prices of their own
_WORK = 4e8  # transitions that the search may cover
_LEAST_TRIALS, _MOST_TRIALS = 10, 150
_ROUNDING = 1e-13  # of the values, in each period


class Priced(NamedTuple):
    prices: Array  # a row for each date, and a column for each resource
    values: Array  # of each row of the stack, at those prices
    scores: Array  # of each of its actions: the reward before prices, plus the value that follows
    bound: Bound
    ceilings: Array  # proved to lie above `values`


def best_prices(problem: Problem, solver: str | None = None) -> Priced:
    model = cast(Coupled, problem.model)
    if problem.discount in model.solutions:
        return model.solutions[problem.discount]
    market, planes = _Market(problem), list[tuple[Array, Array]]()
    # Policies that use nothing come first, since their planes keep the prices finite.
    idle = model.stack.usage.sum(axis=2)[model.stack.owners] == 0
    choices, values = np.where(idle, market.rewards, -np.inf).argmax(axis=1), np.zeros(len(idle))
    planes.append(market.planes(choices))
    prices = best = np.zeros(market.refund.shape)
    lowest = np.inf
    with suppress(deadline.OutOfTime):
        for number in range(1, _MAX_ROUNDS + 1):
            values, _ = improve(market.table(prices), choices, values)
            planes.append(market.planes(choices))
            if (limit := float(market.starts @ values + np.vdot(market.refund, prices))) < lowest:
                best, lowest = prices, limit
            prices, floor, size = _lowest_point(planes, market.refund, solver)
            progress.advance(0.5 / number**2)
            if lowest - floor <= _TOLERANCE * size or deadline.passed():
                break
    with deadline.lifted():  # any prices give a bound, so the best so far are always worth proving
        priced = market.proved(best)
    if not deadline.passed():
        model.solutions[problem.discount] = priced
    return priced


def lagrangian_bound(problem: Problem) -> Bound:
    """With no horizon, the first periods also get prices of their own where that is affordable."""
    priced, model = best_prices(problem), cast(Coupled, problem.model)
    if problem.horizon or any(part.starts.draws for part in model.distinct):
        return priced.bound
    found = _with_phased_prices(_Market(problem), priced)
    return min([priced.bound, *found], key=lambda limit: limit.value)


def _named(prices: Array, problem: Problem) -> dict[str, float]:
    details = {}
    for (date, resource), price in np.ndenumerate(prices):
        name = "price" + f" of resource {resource}" * (prices.shape[1] > 1)
        details[name + f" on date {date}" * bool(problem.horizon)] = float(price)
    return details


class _Market:
    """The parts, each free to use what it pays for."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, cast(Coupled, problem.model)
        stack, model = self.model.stack, self.model
        self.usage, self._dates = stack.usage[stack.owners], problem.dates_of(stack.keys)
        # An action that needs more than there is can be ruled out, which tightens the bound.
        self.rewards = np.where((self.usage <= model.limits).all(axis=2), stack.rewards, -np.inf)
        weights = (
            problem.discount ** np.arange(problem.dates)
            if problem.horizon
            else [problem.effective_horizon]
        )
        self.refund = np.outer(weights, model.capacity)  # for a price of one
        self._copies, self.starts = np.bincount(model.kinds), np.zeros(len(stack.keys))
        for number, part in enumerate(model.distinct):
            rows = stack.first[number] + part.first_states
            np.add.at(self.starts, rows, self._copies[number] * part.starts.weights)
        self._visits = self.starts

    def table(self, prices: Array) -> TransitionTable:
        charges = np.einsum("sar,sr->sa", self.usage, prices[self._dates])
        return self.model.stack.table(self.problem, self.rewards - charges)

    def planes(self, choices: Array) -> tuple[Array, Array]:
        """Each group's return under these choices, and its discounted usage on each date."""
        moves, rewards = chain(self.model.stack.table(self.problem, self.rewards), choices)
        self._visits = visits = chain_sums(sparse.csr_array(moves.T), self.starts, self._visits)
        groups = self.model.stack.owners % _GROUPS
        used = np.zeros((groups.max() + 1, *self.refund.shape))
        np.add.at(
            used,
            (groups, self._dates),
            visits[:, None] * self.usage[np.arange(len(visits)), choices],
        )
        return np.bincount(groups, visits * rewards), used.reshape(len(used), -1)

    def proved(self, prices: Array) -> Priced:
        """The bound rests on ceilings that are proved to lie above each part's optimum."""
        table, stack = self.table(prices), self.model.stack
        best, variance, unseen, sure = optimum(table), 0.0, 0.0, True
        for number, part in enumerate(self.model.distinct):
            if part.starts.draws is not None:  # as for a finite problem whose starts are sampled
                own = best.ceilings[stack.first[number] : stack.first[number + 1]]
                mean, stderr = part.starts.mean(own[part.first_states])
                unseen += self._copies[number] * (own.max() - mean) * UNSEEN / part.starts.draws
                variance = variance + (self._copies[number] * stderr) ** 2
                sure = sure and part.table.whole_space
        pairs = np.arange(stack.rewards.size).reshape(stack.rewards.shape)
        ahead = np.column_stack([table.moves(column) @ best.values for column in pairs.T])
        value = self.starts @ best.ceilings + np.vdot(self.refund, prices) + unseen
        details = {"error": float(self.starts @ (best.ceilings - best.values))}
        details["range"] = float(np.ptp(np.append(best.ceilings, 0.0)))
        details |= _named(prices, self.problem)
        limit = Bound(float(value), math.sqrt(variance), LAGRANGIAN, sure, details)
        return Priced(
            prices, best.values, self.rewards + self.problem.discount * ahead, limit, best.ceilings
        )


def _lowest_point(
    planes: list[tuple[Array, Array]], refund: Array, solver: str | None
) -> tuple[Array, float, float]:
    """The prices at which the planes are lowest, their height there, and the returns' size."""
    import cvxpy as cp

    returns, usage = map(np.concatenate, zip(*planes, strict=True))
    # Solvers' tolerances are absolute, so money and each resource are measured in their own units.
    size, units = np.abs(planes[-1][0]).sum() or 1.0, np.where(refund > 0, refund, 1.0).ravel()
    prices, heights = cp.Variable(refund.size, nonneg=True), cp.Variable(len(planes[0][0]))
    above = cp.hstack([heights] * len(planes)) >= _MONEY * returns / size - usage / units @ prices
    program = cp.Problem(cp.Minimize(cp.sum(heights) + cp.sum(prices)), [above])
    try:
        program.solve(solver if solver in cp.installed_solvers() else cp.SCIPY)
    except cp.SolverError as error:
        raise SolverError(f"The LP for the prices failed ({error}). Try another solver.") from error
    found = np.maximum(np.asarray(prices.value), 0.0) * size / _MONEY / units
    return found.reshape(refund.shape), cast(float, program.value) * size / _MONEY, size


def _with_phased_prices(market: _Market, priced: Priced) -> list[Bound]:
    """The bounds that a search finds, with a price for each of the first periods.

    One price holds the parts to the capacity only on average over all time. That is loose if they
    start far from their usual states, as new machines do, since early slack then pays for later
    need. Any prices give a bound, so an inexact search can only loosen it. Each bound names the
    discounted mean of its prices. There are none if the search would cost too much.
    """
    from scipy.optimize import minimize

    problem, starts, capacity = market.problem, market.starts, market.model.capacity
    table, usage = market.table(0 * priced.prices), market.usage.reshape(-1, len(capacity))
    periods = min(round(_HORIZONS * problem.effective_horizon), _MOST_PERIODS)
    work = 2 * periods * (table.targets.size + 10 * table.rewards.size)
    trials, size = min(int(_WORK / work), _MOST_TRIALS), float(starts @ np.abs(priced.ceilings))
    if trials < _LEAST_TRIALS or not capacity.all() or not size:
        return []
    moves = sparse.csr_array(problem.discount * table.moves(np.arange(table.rewards.size)))
    weights, every = problem.discount ** np.arange(periods)[:, None], np.arange(len(table.states))
    # After the first periods the one price holds, at which the values are at most the ceilings.
    tail = problem.discount**periods * problem.effective_horizon * priced.prices[0]
    # In these units every price moves the bound about as much, which suits a quasi-Newton search.
    units = size / problem.effective_horizon / capacity / np.sqrt(weights)
    found = list[Bound]()

    def bound_and_slope(scaled: Array) -> tuple[float, Array]:
        prices, values, pairs = units * scaled.reshape(units.shape), priced.ceilings, []
        for own in prices[::-1]:
            scores = table.rewards + (moves @ values - usage @ own).reshape(table.rewards.shape)
            pairs.append(every * scores.shape[1] + scores.argmax(axis=1))
            values = scores.flat[pairs[-1]]
        visits, used = starts, []
        for taken in pairs[::-1]:
            flows = np.bincount(taken, visits, table.rewards.size)
            used.append(flows @ usage)
            visits = flows @ moves
        total = (weights * prices).sum(axis=0) + tail
        error = _ROUNDING * periods * max(size, float(starts @ np.abs(values)))
        value = float(starts @ values + total @ capacity + error)
        details = priced.bound.details | _named(total[None] / problem.effective_horizon, problem)
        found.append(replace(priced.bound, value=value, details=details))
        deadline.check()
        return value / size, ((weights * capacity - used) * units).ravel() / size

    first = (priced.prices[0] / units).ravel()
    signs, options = [(0, None)] * first.size, {"maxfun": trials, "ftol": 1e-8, "gtol": 1e-8}
    with suppress(deadline.OutOfTime):
        minimize(bound_and_slope, first, method="L-BFGS-B", jac=True, bounds=signs, options=options)
    return found
