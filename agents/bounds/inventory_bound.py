"""The proved bound for oldest-first inventory. `docs/bounds.md` has the proof.

It is stochastic dual dynamic programming on the relaxation: follow paths, and cut as they go.
`inventory_backup.py` has the notation. The method is from Pereira and Pinto, "Multi-stage
Stochastic Optimization Applied to Energy Planning" (1991).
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
