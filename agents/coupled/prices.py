"""The prices of the resources that prove the lowest bound, which `market.py` explains.

That bound is also the optimum of the approximate LP whose value function is a sum over the parts,
if that LP keeps to the capacity only on average.

The bound is convex in the prices, and each set of the parts' policies gives a plane below it. With
no horizon, Kelley's method minimises the highest of the planes found so far, through CVXPY.

That method is from Kelley, "The Cutting-Plane Method for Solving Convex Programs" (1960).
"""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from falp.agents.bounds import Bound
from falp.agents.coupled.dated_prices import Window, dated_prices
from falp.agents.coupled.market import Market, Priced, named
from falp.agents.coupled.model import Coupled
from falp.agents.exact.policy_iteration import chain, chain_sums, improve
from falp.envs.core import Array, Problem
from falp.utils import deadline, progress
from falp.utils.numerics import SolverError

# The parts form this many groups, each with planes of its own. More groups need fewer rounds, but a
# larger LP.
_GROUPS = 32
_MAX_ROUNDS = 300
# The LP is scaled so that the parts' returns add up to this.
_MONEY = 1e4
# The rounds stop when the bound and the planes differ by this share of the parts' returns.
_TOLERANCE = 1e-10
# The periods of this many effective horizons get prices of their own, up to the limit below.
_HORIZONS = 3
_MOST_PERIODS = 60
# The search for those prices may cover this many transitions.
_WORK = 4e8
# A trial is one pass through those periods.
_LEAST_TRIALS = 10
_MOST_TRIALS = 100
# Each of these temperatures gets half as many steps as there are trials.
_TEMPERATURES = 5
# This share of the values is allowed for rounding in each period.
_ROUNDING = 1e-13


def best_prices(problem: Problem, solver: str | None = None) -> Priced:
    model = cast(Coupled, problem.model)
    if (key := (problem.discount, *model.capacity)) in model.solutions:
        return model.solutions[key]
    market = Market(problem)
    prices = dated_prices(market) if problem.horizon else _steady_prices(market, solver)
    # Any prices give a bound, so the best so far are always worth proving.
    with deadline.lifted():
        priced = market.proved(prices)
    if not deadline.passed():
        model.solutions[key] = priced
    return priced


def lagrangian_bound(problem: Problem) -> Bound:
    """With no horizon, the first periods also get prices of their own where that is affordable."""
    priced = best_prices(problem)
    model = cast(Coupled, problem.model)
    if problem.horizon or any(part.starts.draws for part in model.distinct):
        return priced.bound
    phased = _with_phased_prices(Market(problem), priced)
    return min(priced.bound, phased, key=lambda limit: limit.value)


def _steady_prices(market: Market, solver: str | None) -> Array:
    """Return one row of prices for all time. If time runs out, they are the best so far."""
    # Policies that use nothing come first, since their planes keep the prices finite.
    choices = np.where(market.idle, market.rewards, -np.inf).argmax(axis=1)
    visits = _visits(market, choices, market.starts)
    planes = [_planes(market, choices, visits)]
    values = np.zeros(len(choices))
    prices = best = np.zeros(market.refund.shape)
    lowest = np.inf
    with suppress(deadline.OutOfTime):
        for number in range(1, _MAX_ROUNDS + 1):
            values, _ = improve(market.table(prices), choices, values)
            visits = _visits(market, choices, visits)
            planes.append(_planes(market, choices, visits))
            if (limit := float(market.starts @ values + np.vdot(market.refund, prices))) < lowest:
                best, lowest = prices, limit
            prices, floor, size = _lowest_point(planes, market.refund, solver)
            progress.advance(0.5 / number**2)
            if lowest - floor <= _TOLERANCE * size or deadline.passed():
                break
    return best


def _visits(market: Market, choices: Array, guess: Array) -> Array:
    """The discounted number of times that the parts are in each row, under these choices."""
    moves, _ = chain(market.model.stack.table(market.problem, market.rewards), choices)
    return chain_sums(sparse.csr_array(moves.T), market.starts, guess)


def _planes(market: Market, choices: Array, visits: Array) -> tuple[Array, Array]:
    """Each group's return under these choices, and its discounted usage."""
    groups, pairs = market.model.stack.owners % _GROUPS, (np.arange(len(visits)), choices)
    used = [np.bincount(groups, visits * each) for each in market.usage[pairs].T]
    return np.bincount(groups, visits * market.rewards[pairs]), np.transpose(used)


def _lowest_point(
    planes: list[tuple[Array, Array]], refund: Array, solver: str | None
) -> tuple[Array, float, float]:
    """The prices at which the planes are lowest, their height there, and the returns' size."""
    import cvxpy as cp

    returns, usage = map(np.concatenate, zip(*planes, strict=True))
    # Solvers' tolerances are absolute, so money and each resource are measured in their own units.
    # The latest policies may earn next to nothing, so those that pay no price count too.
    size = max(np.abs(planes[-1][0]).sum(), np.abs(planes[1][0]).sum()) or 1.0
    units = np.where(refund > 0, refund, 1.0).ravel()
    prices = cp.Variable(refund.size, nonneg=True)
    heights = cp.Variable(len(planes[0][0]))
    above = cp.hstack([heights] * len(planes)) >= _MONEY * returns / size - usage / units @ prices
    program = cp.Problem(cp.Minimize(cp.sum(heights) + cp.sum(prices)), [above])
    try:
        program.solve(solver if solver in cp.installed_solvers() else cp.SCIPY)
    except cp.SolverError as error:
        raise SolverError(f"The LP for the prices failed ({error}). Try another solver.") from error
    if prices.value is None:
        raise SolverError(f"The LP for the prices seems {program.status}. Try another solver.")
    found = np.maximum(prices.value, 0.0) * size / _MONEY / units
    return found.reshape(refund.shape), cast(float, program.value) * size / _MONEY, size


def _with_phased_prices(market: Market, priced: Priced) -> Bound:
    """The bound with a price for each of the first periods, if that search is affordable.

    One price holds the parts to the capacity only on average over all time. That is loose if they
    start far from their usual states, as new machines do, since early slack then pays for later
    need. Any prices give a bound, so an inexact search can only loosen it. The bound names the
    discounted mean of its prices.
    """
    problem = market.problem
    stack = market.model.stack
    periods = min(round(_HORIZONS * problem.effective_horizon), _MOST_PERIODS)
    work = 2 * periods * (stack.moves.nnz + 10 * market.rewards.size)
    trials = min(int(_WORK / work), _MOST_TRIALS)
    if trials < _LEAST_TRIALS:
        return priced.bound
    # After the first periods the one price holds, at which the values are at most the ceilings.
    rewards = np.tile(market.rewards, (periods, 1))
    rewards[-len(stack.keys) :] += market.ahead(priced.ceilings)
    window = Window(
        rewards=rewards,
        usage=np.tile(market.usage, (periods, 1, 1)),
        dates=np.repeat(np.arange(periods), len(stack.keys)),
        moves=sparse.csr_array(sparse.kron(sparse.eye_array(periods, k=1), stack.moves, "csr")),
        starts=np.pad(market.starts, (0, len(rewards) - len(stack.keys))),
        capacity=market.model.capacity,
        discount=float(problem.discount),
        periods=periods,
    )
    prices, _ = window.search(np.tile(priced.prices, (periods, 1)), trials // 2, _TEMPERATURES)
    values, _ = window.solved(prices)
    total = problem.discount ** np.arange(periods) @ prices
    total += problem.discount**periods * problem.effective_horizon * priced.prices[0]
    size = max(window.starts @ np.abs(values), market.starts @ np.abs(priced.ceilings))
    value = window.starts @ values + total @ window.capacity + _ROUNDING * periods * size
    details = priced.bound.details | named(total[None] / problem.effective_horizon, problem)
    return replace(priced.bound, value=float(value), details=details)
