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
from falp.agents.coupled.phases import phased_bound
from falp.agents.exact.finite import TransitionTable
from falp.agents.exact.policy_iteration import chain, chain_sums, improve, optimum
from falp.agents.runtime import progress
from falp.agents.runtime.numerics import SolverError
from falp.envs.core import Array, Problem, deadline

_GROUPS = 32  # of parts, each with planes of its own. More need fewer rounds, but a larger LP
_MAX_ROUNDS = 300
_MONEY = 1e4  # what the parts' returns add up to in the LP
_TOLERANCE = 1e-10  # of the parts' returns, between the bound and the planes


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
    market, usage = _Market(problem), model.stack.usage[model.stack.owners]
    table, usage = model.stack.table(problem, market.rewards), usage.reshape(-1, usage.shape[2])
    found = phased_bound(
        table, usage, market.starts, model.capacity, priced.prices[0], priced.ceilings
    )
    if found is None or found[0] >= priced.bound.value:
        return priced.bound
    details = priced.bound.details | _named(found[1][None], problem)
    return replace(priced.bound, value=found[0], details=details)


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
        self._usage, self._dates = stack.usage[stack.owners], problem.dates_of(stack.keys)
        # An action that needs more than there is can be ruled out, which tightens the bound.
        self.rewards = np.where((self._usage <= model.limits).all(axis=2), stack.rewards, -np.inf)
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
        charges = np.einsum("sar,sr->sa", self._usage, prices[self._dates])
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
            visits[:, None] * self._usage[np.arange(len(visits)), choices],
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
    return found.reshape(refund.shape), program.value * size / _MONEY, size
