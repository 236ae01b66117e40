"""The best action for each part within the capacities, which is a multiple-choice knapsack.

At any prices of the resources, let each part take its best action net of what that costs: its base
action. Their net scores plus the worth of the capacity are a bound. Choices that fit fall short of
that bound by a gap, which is the parts' losses against their base actions plus the worth of the
capacity that is left unused. So only an action whose loss is below the best gap so far can help.

Good prices leave few such actions, and a short search through them mostly proves an answer. Where
it does not, SciPy's `milp` chooses among them. That takes a hundred times as long, or more.

Kellerer, Pferschy and Pisinger describe the problem and this reduction in "Knapsack Problems"
(2004).
"""

import math

import numpy as np
from scipy import sparse

from falp.agents.coupled import search
from falp.envs.core import Array
from falp.utils import deadline

# A search of this many steps takes about as long as the quickest call of `milp`.
_SEARCH_STEPS = 1_000_000
# A `quick` decision gets only this many.
_QUICK_STEPS = 3000
# `milp` is limited by its nodes, since a limit on time would make decisions depend on the machine.
_MILP_NODES = 100
# A gap below this share of the worth of the capacity is not worth a call of `milp`.
_GAP_TOLERANCE = 5e-3
# To break ties among equal parts, each usage is perturbed by at most this share.
_BLUR = 1e-4
# Sorting and copying cost as much as this many multiplications, for each part and action.
_OVERHEAD = 100


class Knapsack:
    """`usage` has an axis for the parts, one for their actions, and one for the resources."""

    def __init__(self, usage: Array, limits: Array) -> None:
        from scipy.sparse.csgraph import connected_components

        self._fits = np.asarray((usage <= limits).all(axis=2))
        usage = usage * self._fits[:, :, None]
        scarce = usage.max(axis=1).sum(axis=0) > limits
        usage = usage[:, :, scarce]
        limits = limits[scarce]
        draws = np.asarray(usage.any(axis=1))
        count, labels = connected_components(1.0 * draws.T @ draws)
        self._groups = []
        for resources in (labels == label for label in range(count)):
            parts = np.flatnonzero(draws[:, resources].any(axis=1))
            self._groups.append((parts, _Rivals(usage[parts][:, :, resources], limits[resources])))

    @property
    def work(self) -> int:
        """Estimate how much arithmetic a `quick` decision takes."""
        return _OVERHEAD * self._fits.size + sum(rivals.work for _, rivals in self._groups)

    def best(self, scores: Array, quick: bool = False) -> Array:
        """Choose a column of each part's row of `scores`, for each state (the first axis).

        Every part must have a finite score for some action that uses nothing. A `quick` answer
        fits, but may not be the best.
        """
        scores = np.where(self._fits, scores, -np.inf)
        choices = scores.argmax(axis=2)
        for parts, rivals in self._groups:
            used = rivals.used(choices[:, parts])
            crowded = np.ix_((used > rivals.limits).any(axis=1), parts)
            if crowded[0].size:
                choices[crowded] = rivals.best(scores[crowded], quick)
        return choices


class _Rivals:
    """Parts that compete with no others. Each resource is in shares of what can be used of it."""

    def __init__(self, usage: Array, limits: Array) -> None:
        usable = np.array(list(map(_usable, usage.T, limits)))
        self.usage = np.ascontiguousarray(usage / usable)
        self.limits = limits / usable
        self.work = self.usage.size * search.price_steps(len(limits))
        self._every = np.arange(len(usage))
        self._usage_kinds = np.unique(usage.reshape(len(usage), -1), axis=0, return_inverse=True)[1]
        # No prices can make only some of a set of equal parts act. So for finding prices, each part
        # is taken to use a little more than the one before, by an amount that varies by action.
        slopes = np.random.default_rng(0).uniform(0, _BLUR / len(usage), usage.shape[1:])
        self._blurred = self.usage * (1 + self._every[:, None, None] * slopes)

    def used(self, choices: Array) -> Array:
        return self.usage[self._every, choices].sum(axis=-2)

    def best(self, scores: Array, quick: bool) -> Array:
        """Choose actions for states in which the parts' own best actions do not fit."""
        prices, choices = search.lowest_prices(scores, self._blurred, self.limits)
        net = scores - np.tensordot(prices, self.usage, axes=(1, 2))
        base = net.argmax(axis=2)
        losses = net.max(axis=2, keepdims=True) - net
        order = losses.reshape(len(scores), -1).argsort(axis=1, kind="stable")
        leaders = self._leaders(losses)
        steps = _QUICK_STEPS if quick else _SEARCH_STEPS
        gaps = search.improve(
            losses, order, base, leaders, prices, self.usage, self.limits, steps, choices
        )
        solved: dict[bytes, Array] = {}
        for row in () if quick else np.flatnonzero(gaps > _GAP_TOLERANCE * prices.sum(axis=1)):
            if (key := scores[row].tobytes()) not in solved:
                deadline.check()
                useful = losses[row] <= gaps[row]
                found = self._by_milp(losses[row], useful, leaders[row], prices[row])
                answers = np.array([choices[row], *found])
                solved[key] = answers[scores[row, self._every, answers].sum(axis=1).argmax()]
            choices[row] = solved[key]
        return choices

    def _leaders(self, losses: Array) -> Array:
        """For each state and part, the first of the parts with the same losses and usage."""
        weights = np.sqrt(np.arange(2, losses.shape[2] + 2))
        marks = (np.where(losses < np.inf, losses, -1.0) * weights).sum(axis=2)
        kinds = np.broadcast_to(self._usage_kinds.ravel(), marks.shape)
        order = np.lexsort((kinds, marks))
        rows = np.arange(len(losses))[:, None]
        losses, kinds = losses[rows, order], kinds[rows, order]
        first = np.ones(order.shape, dtype=bool)
        first[:, 1:] = (losses[:, 1:] != losses[:, :-1]).any(axis=2) | (np.diff(kinds) != 0)
        leaders = np.empty_like(order)
        leaders[rows, order] = order[rows, np.maximum.accumulate(first * self._every, axis=1)]
        return leaders

    def _by_milp(self, losses: Array, useful: Array, leaders: Array, prices: Array) -> list[Array]:
        """The best choices among the `useful` actions, if it finds any that fit."""
        from scipy.optimize import LinearConstraint, milp

        # Parts that are alike get one count for each action, since their order cannot matter.
        heads, members = np.unique(leaders, return_counts=True)
        classes, actions = np.nonzero(useful[heads])
        used = self.usage[heads[classes], actions]
        costs = (losses[heads[classes], actions] - used @ prices) / prices.sum()
        one_each = sparse.csr_array((np.ones(len(classes)), (classes, np.arange(len(classes)))))
        # The solver may exceed a limit by its tolerance. It then tries again with a margin.
        for margin in (0.0, 1e-5):
            counts = milp(
                costs,
                integrality=1,
                constraints=[
                    LinearConstraint(one_each, members, members),
                    LinearConstraint(used.T, ub=self.limits - margin),
                ],
                options={"node_limit": _MILP_NODES, "mip_rel_gap": _GAP_TOLERANCE / 5},
            ).x
            if counts is None:
                break
            found = np.empty_like(leaders)
            found[leaders.argsort(kind="stable")] = np.repeat(actions, np.rint(counts).astype(int))
            if (self.used(found) <= self.limits).all():
                return [found]
        return []


def _usable(usage: Array, limit: float) -> float:
    """The largest multiple, within `limit`, of the amounts' greatest common divisor.

    The rest of the capacity can never be used, and so should not count towards a gap.
    """
    amounts = np.unique(usage[usage > 0])
    unit, rounding = 0.0, 1e-9
    for amount in amounts.tolist():
        while amount > rounding * amounts[0]:
            unit, amount = amount, abs(math.remainder(unit, amount))
    # Each remainder magnifies the rounding errors, which this takes out again.
    unit = amounts[0] / round(amounts[0] / unit)
    if not np.allclose(np.rint(amounts / unit) * unit, amounts, rtol=1e-14, atol=0):
        return limit
    return min(limit, unit * math.floor(limit / unit + rounding))
