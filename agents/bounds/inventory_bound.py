"""The proved bound for oldest-first inventory.

It is stochastic dual dynamic programming on a relaxation: follow paths, and cut as they go. Paths
restart with the chance 1 - discount, and draw rare demands more often than those occur, since they
cost the most. `inventory_backup.py` makes the cuts. The method is from Pereira and Pinto,
"Multi-stage Stochastic Optimization Applied to Energy Planning" (1991).

Notation. Costs are minimised. The state is x, the order a lies in [0, A] and has the price c, and
the demand is D. H is the stock on hand, R the part of it that does not expire today, and B the
largest backlog. The day ends with the net stock y = clip(H - D, -B, R), the next state x' is affine
in (x, a, y), and the day costs

    c a + g(H - D - y) + k(y),    where g(t) = max(d t, -p t) and k(y) = max(h y, -b y).

There d, h and b are the costs of disposal, holding and backlog, and p is b plus that of a lost
sale. If nothing expires, y is never below H - D, so d is infinite and R = H + B. The optimal cost V
obeys the Bellman equation for this y. The relaxation lets y be anything in [-B, R].

Proof. A cut is an affine function L with L <= V at every state. No cost is negative, so 0 is one.
A new cut follows from known ones in three steps.

1. For each demand, choose u in [-p, d], v in [-b, h], and a convex mixture L of cuts, whose slope
   in y is w. Then g(t) >= u t, k(y) >= v y and V >= L. Write q = v + discount w - u, and x0' for
   the next state at y = 0. For every y in [-B, R], and for any such choice,

       g(H - D - y) + k(y) + discount V(x')
           >= u (H - D) + discount L(x0') + min(q, 0) R - max(q, 0) B,

   since the last two terms are the least that q y can be.
2. The right side is affine in (x, a, D). Demand is cut into intervals, and the choice is the same
   throughout each, so the expectation needs only each interval's chance and mean. Adding c a gives
   an affine P(x, a), which lies below the cost of ordering a at x and acting optimally afterwards.
3. So does a convex mixture of two such P. Being affine, it is least at a = 0 or at a = A, and which
   of the two does not depend on x. So its least value is affine in x, and at most V(x).

By induction every cut is valid, and the bound is the highest at the start. No choice needs to be
optimal, so an inexact search, dropped cuts and early stopping can only loosen it. A small allowance
is subtracted for the rounding of the three steps.

With no lead time, or with a cycle of demands, the environment's next state is not affine, because
it is netted: what was sold of the younger stock is taken off that stock, oldest first. Call a state
booked if those sales make its first entry negative instead. The booked next state is the affine x'
above. A day begins by serving what the first entry owes from the oldest stock, and then serves the
demand in the same way. So from either form of a state, the same order and demand cost the same, and
end in the same netted state. V is therefore defined on booked states too, and obeys the Bellman
equation with the affine x', which is all that the three steps use. With no lead time, the order is
part of H, and of R unless it expires the same day, and both stay affine in (x, a). With a cycle,
each day has its own V and its own cuts, and a day's new cut is made from the next day's.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from falp.agents.bounds import RELAXATION, Bound
from falp.agents.bounds.inventory_backup import Relaxation, back_up, relaxations
from falp.envs.core import Array, Problem
from falp.utils import progress
from falp.utils.machine import shared

# Cuts are grouped in this many bands by their first slope. Only the highest of each band enters an
# envelope.
_BANDS = 80
# 0 would give the bands equal numbers of cuts, and 1 equal ranges of slopes, which is 2% looser.
_BY_SLOPE = 0.6
# A thread is given this many states at once.
_PIECE = 64
# A round leaves this share of a cut's usage, by which the least used cuts are dropped.
_MEMORY = 0.8
# A new cut starts with this usage.
_NEW_USAGE = 5.0
# This budget is in the units of `_work`, and takes about half a minute on two cores.
_WORK = 6e11
# The rounds stop when doubling the backups gains less than this share of the bound.
_GAIN_TOLERANCE = 3e-4
# With a time limit they go on to this finer tolerance.
_TIMED_GAIN_TOLERANCE = 1e-6
_LEAST_CUTS = 64
_MOST_CUTS = 200_000
_CUTS_PER_PATH = 8
# Paths draw demands by their chances to this power, since rare ones cost the most.
_TAILS = 0.4
# The search for an order stops within this share of a day's cost.
_ORDER_TOLERANCE = 5e-4
# This share of a cut's size is allowed for rounding, which is thousands of times the error of one
# operation.
_ROUNDING = 1e-12


class Backups(NamedTuple):
    """A row for each state."""

    cuts: Array
    orders: Array
    # After demand, the net stock is best held within these ranges.
    ranges: Array


class Cuts:
    """Linear forms in (stock entries, 1) below one day's optimal cost, by rising first slope."""

    def __init__(self, size: int) -> None:
        # The first cut is zero, since no cost is negative.
        self.rows = np.zeros((1, size + 1))
        self.usage = np.ones(1)

    def add(self, new: Array, capacity: int) -> None:
        """Past `capacity`, the least used are dropped."""
        rows = np.vstack([self.rows, new])
        usage = np.append(_MEMORY * self.usage, np.full(len(new), _NEW_USAGE))
        kept = np.argsort(-usage, kind="stable")[:capacity]
        kept = kept[np.argsort(rows[kept, 0], kind="stable")]
        self.rows, self.usage = rows[kept], usage[kept]

    def back_up(
        self, terms: Relaxation, states: Array, guesses: Array, tolerance: float
    ) -> Backups:
        """Back up states of the day before. The search for each order starts at its guess."""
        table = terms.discount * self.rows.T
        table[-1] -= np.median(table[-1])
        # Single precision is enough to choose cuts, since any choice is valid.
        choices = self.rows, np.ascontiguousarray(table, np.float32), self._band_edges()

        def solve(first: int) -> tuple[Array, ...]:
            some = slice(first, first + _PIECE)
            return back_up(terms, *choices, states[some], guesses[some], tolerance)

        *parts, usages = zip(*shared(solve, range(0, len(states), _PIECE)), strict=True)
        self.usage = self.usage + sum(usages)
        return Backups(*map(np.concatenate, parts))

    def _band_edges(self) -> Array:
        along = np.append(0, np.cumsum(np.diff(self.rows[:, 0]) ** _BY_SLOPE))
        edges = np.searchsorted(along, np.linspace(0, along[-1], _BANDS, endpoint=False))
        return np.unique(np.append(edges, len(self.rows)))


class Round(NamedTuple):
    # No policy's cost is lower than this, up to rounding.
    cost: float
    rounding: float
    backups: int
    work: float


def relaxation_bound(problem: Problem, rng: np.random.Generator, time_limit: float | None) -> Bound:
    """Without a `time_limit` the work is counted and not timed, so the seed decides the result."""
    started = None
    best = 0.0
    spent = 0.0
    share = 0.0
    mark = 5 * _LEAST_CUTS * problem.effective_horizon
    marked = -math.inf
    for reached in _rounds(problem, rng):
        # The clock starts after the first round, which may have compiled the kernel.
        started = started or time.perf_counter()
        best = max(best, reached.cost - reached.rounding)
        spent = spent + reached.work
        done = (time.perf_counter() - started) / time_limit if time_limit else spent / _WORK
        progress.advance(done - share)
        if (share := done) >= 1:
            break
        if reached.backups >= mark:
            if best - marked <= (_TIMED_GAIN_TOLERANCE if time_limit else _GAIN_TOLERANCE) * best:
                break
            mark = 2 * reached.backups
            marked = best
    details = {"cuts": float(reached.backups), "rounding": reached.rounding}
    return Bound(0.0 - best, 0.0, RELAXATION, True, details)


def _rounds(problem: Problem, rng: np.random.Generator) -> Iterator[Round]:
    """In a round, each day's paths take one step, and leave a cut each. Path 0 is at the start."""
    days, (start,) = relaxations(problem.model), problem.model.initial_states(1, rng).astype(float)
    size = len(days[0].on_hand) - 2
    lasting = problem.discount ** len(days)
    first = round(start[size]) if len(start) > size else 0
    start = start[:size]
    cuts = [Cuts(size) for _ in days]
    paths = [start[None]] * len(days)
    # Each day has a linear rule that guesses the best order.
    rules = np.zeros((len(days), size + 1))
    reach = (
        np.abs(start).sum() + days[0].max_backlog + days[0].max_order * problem.effective_horizon
    )
    made = 0
    cost = 0.0
    largest = 0.0
    while True:
        # Each cut rests on the cuts before it, so early ones are too low, and new ones overtake
        # them at the rate of the discount. Keeping that share of all cuts made loses little.
        capacity = int(np.clip(made * (1 - lasting), _LEAST_CUTS, _MOST_CUTS))
        count = max(capacity // _CUTS_PER_PATH, _LEAST_CUTS // 2)
        for day in reversed((np.arange(len(days)) + first) % len(days)):
            terms = days[day]
            following = (day + 1) % len(days)
            states = np.resize(paths[day], (count, size))
            if day == first:
                states[(rng.random(count) > lasting) | (np.arange(count) == 0)] = start
            points = np.column_stack([states, np.ones(count)])
            guesses = np.clip(points @ rules[day], 0, terms.max_order)
            tolerance = _ORDER_TOLERANCE * cost / problem.effective_horizon
            found = cuts[following].back_up(terms, states, guesses, tolerance)
            cuts[day].add(found.cuts, capacity)
            rules[day] = np.linalg.lstsq(points, found.orders)[0]
            paths[following] = _successors(terms, states, found, rng)
            largest = max(largest, (np.abs(found.cuts) @ np.append([reach] * size, 1)).max())
        made = made + count
        cost = float(found.cuts[0] @ points[0])
        rounding = _ROUNDING * largest * problem.effective_horizon
        yield Round(
            cost, float(rounding), made * len(days), len(days) * _work(count, capacity, size)
        )


def _successors(
    terms: Relaxation, states: Array, found: Backups, rng: np.random.Generator
) -> Array:
    odds = terms.chances**_TAILS
    demands = rng.choice(terms.demands, len(states), p=odds / odds.sum())
    points = np.column_stack([states, found.orders, np.ones(len(states))])
    kept = np.clip(points @ terms.on_hand - demands, *found.ranges.T)
    return np.column_stack([kept + points @ terms.carried, points[:, 2:-1]])


def _work(backups: int, cuts: int, size: int) -> float:
    """Roughly the multiplications of a day's round, with the overheads in the same units."""
    return (backups + 16) * (250_000 + cuts * (size + 12))
