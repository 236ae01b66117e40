"""A tighter bound with no horizon, from a price for each of the first periods.

One price holds the parts to the capacity only on average over all time. That is loose if they start
far from their usual states, as new machines do, since early slack then pays for later need. Any
prices give a bound, so an inexact search for these can only loosen it.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from falp.agents.exact.finite import TransitionTable
from falp.envs.core import Array, deadline

_HORIZONS, _MOST_PERIODS = 3, 60  # effective horizons that get prices of their own
_WORK = 4e8  # transitions that the search may cover
_LEAST_TRIALS, _MOST_TRIALS = 10, 150
_ROUNDING = 1e-13  # of the values, in each period


def phased_bound(
    table: TransitionTable, usage: Array, starts: Array, capacity: Array, price: Array, later: Array
) -> tuple[float, Array] | None:
    """The bound, and each resource's discounted mean price. None if that would cost too much.

    `table` has the rewards before prices, and `usage` a row for each of its pairs. After the first
    periods `price` holds, at which the values are at most `later`.
    """
    from scipy.optimize import minimize

    problem, every = table.problem, np.arange(len(table.states))
    periods = min(round(_HORIZONS * problem.effective_horizon), _MOST_PERIODS)
    trials = min(
        int(_WORK / (2 * periods * (table.targets.size + 10 * table.rewards.size))), _MOST_TRIALS
    )
    if trials < _LEAST_TRIALS or not capacity.all() or not starts @ np.abs(later):
        return None
    moves = sparse.csr_array(problem.discount * table.moves(np.arange(table.rewards.size)))
    weights, size = problem.discount ** np.arange(periods)[:, None], starts @ np.abs(later)
    tail = problem.discount**periods * problem.effective_horizon * price
    # In these units every price moves the bound about as much, which suits a quasi-Newton search.
    units = size / problem.effective_horizon / capacity / np.sqrt(weights)
    found = list[tuple[float, Array]]()

    def bound_and_slope(scaled: Array) -> tuple[float, Array]:
        prices, values, pairs = units * scaled.reshape(units.shape), later, []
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
        error = _ROUNDING * periods * max(size, starts @ np.abs(values))
        found.append(
            (float(starts @ values + total @ capacity + error), total / problem.effective_horizon)
        )
        deadline.check()
        return found[-1][0] / size, ((weights * capacity - used) * units).ravel() / size

    with suppress(deadline.OutOfTime):
        first, options = (price / units).ravel(), {"maxfun": trials, "ftol": 1e-8, "gtol": 1e-8}
        minimize(
            bound_and_slope,
            first,
            method="L-BFGS-B",
            jac=True,
            bounds=[(0, None)] * first.size,
            options=options,
        )
    return min(found, key=lambda each: each[0])
