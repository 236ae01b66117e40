"""The parts of a `Coupled` problem, each free to use what it pays for.

Let the parts hire each resource at a price, and refund the price of the whole capacity. Any policy
that keeps to the capacity then earns at least as much as before, and the parts no longer interact.
So for any prices, the sum of the parts' optima plus the refund is a bound.

With prices p >= 0 and capacity c, part i earns r_i(s, a) - p . u_i(a) in a period, where u_i is its
usage, and the refund is p . c. This is the Lagrangian relaxation of Adelman and Mersereau,
"Relaxations of Weakly Coupled Stochastic Dynamic Programs" (2008).
"""

import math
from typing import NamedTuple, cast

import numpy as np

from falp.agents.bounds import LAGRANGIAN, UNSEEN, Bound
from falp.agents.coupled.model import Coupled
from falp.agents.exact.finite import TransitionTable
from falp.agents.exact.policy_iteration import optimum
from falp.envs.core import Array, Problem


class Priced(NamedTuple):
    # There is a row for each date, and a column for each resource.
    prices: Array
    # This is the value of each row of the stack, at those prices.
    values: Array
    # An action's score is its reward before prices, plus the value that follows.
    scores: Array
    bound: Bound
    # These are proved to lie above `values`.
    ceilings: Array


class Market:
    """The parts with a price on each resource. Its arrays follow the rows of the model's stack."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = cast(Coupled, problem.model)
        stack, model = self.model.stack, self.model
        self.usage = stack.usage[stack.owners]
        self.dates = problem.dates_of(stack.keys)
        # An action that needs more than there is can be ruled out, which tightens the bound.
        self.rewards = np.where((self.usage <= model.limits).all(axis=2), stack.rewards, -np.inf)
        self.idle = ~self.usage.any(axis=2)
        weights = (
            problem.discount ** np.arange(problem.dates)
            if problem.horizon
            else [problem.effective_horizon]
        )
        # This is the discounted refund for a price of one.
        self.refund = np.outer(weights, model.capacity)
        self._copies = np.bincount(model.kinds)
        self.starts = np.zeros(len(stack.keys))
        for number, part in enumerate(model.distinct):
            rows = stack.first[number] + part.first_states
            np.add.at(self.starts, rows, self._copies[number] * part.starts.weights)

    def table(self, prices: Array) -> TransitionTable:
        charges = np.einsum("sar,sr->sa", self.usage, prices[self.dates])
        return self.model.stack.table(self.problem, self.rewards - charges)

    def ahead(self, values: Array) -> Array:
        """The discounted mean of the `values` that follow each row and action."""
        means = self.model.stack.moves @ values
        return self.problem.discount * means.reshape(self.rewards.shape)

    def proved(self, prices: Array) -> Priced:
        """The bound rests on ceilings that are proved to lie above each part's optimum."""
        stack = self.model.stack
        best = optimum(self.table(prices))
        variance = 0.0
        unseen = 0.0
        sure = True
        for number, part in enumerate(self.model.distinct):
            if part.starts.draws is not None:
                # Sampled starts get the same allowance as those of a finite problem.
                own = best.ceilings[stack.first[number] : stack.first[number + 1]]
                mean, stderr = part.starts.mean(own[part.first_states])
                unseen += self._copies[number] * (own.max() - mean) * UNSEEN / part.starts.draws
                variance = variance + (self._copies[number] * stderr) ** 2
                sure = sure and part.table.whole_space
        value = self.starts @ best.ceilings + np.vdot(self.refund, prices) + unseen
        details = {"error": float(self.starts @ (best.ceilings - best.values))}
        details["range"] = float(np.ptp(np.append(best.ceilings, 0.0)))
        details |= named(prices, self.problem)
        limit = Bound(float(value), math.sqrt(variance), LAGRANGIAN, sure, details)
        scores = self.rewards + self.ahead(best.values)
        return Priced(prices, best.values, scores, limit, best.ceilings)


def named(prices: Array, problem: Problem) -> dict[str, float]:
    """The prices as a bound's `details` list them."""
    details = {}
    for (date, resource), price in np.ndenumerate(prices):
        name = "price" + f" of resource {resource}" * (prices.shape[1] > 1)
        details[name + f" on date {date}" * bool(problem.horizon)] = float(price)
    return details
