"""Stochastic dual dynamic programming on the relaxation: follow paths, and cut as they go."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from falp.agents.bounds.inventory.cuts import Backups, Cuts
from falp.agents.bounds.inventory.relaxation import Relaxation, relaxations
from falp.agents.bounds.result import RELAXATION, Bound
from falp.agents.common import progress
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_WORK = 6e11  # in the units of `_work`: about half a minute on two cores
# Stop when doubling the backups gains less than this share, without and with a time limit.
_SETTLED, _FULLY_SETTLED = 3e-4, 1e-6
_LEAST_CUTS, _MOST_CUTS, _CUTS_PER_PATH = 64, 200_000, 8
_TAILS = 0.4  # paths draw demands by their chances to this power, since rare ones cost the most
_ORDER_TOLERANCE = 5e-4  # of a day's cost
_ROUNDING = 1e-12  # of a cut's size: thousands of times the error of one operation


class Round(NamedTuple):
    cost: float  # no policy's is lower, up to rounding
    rounding: float
    backups: int
    work: float


def relaxation_bound(problem: Problem, rng: np.random.Generator, time_limit: float | None) -> Bound:
    """Without a `time_limit` the work is counted and not timed, so the seed decides the result."""
    started, best, spent, share = None, 0.0, 0.0, 0.0
    mark, marked = 5 * _LEAST_CUTS * problem.effective_horizon, -math.inf
    for reached in _rounds(problem, rng):
        started = started or time.perf_counter()  # the first round may have compiled the kernel
        best, spent = max(best, reached.cost - reached.rounding), spent + reached.work
        done = (time.perf_counter() - started) / time_limit if time_limit else spent / _WORK
        progress.advance(done - share)
        if (share := done) >= 1:
            break
        if reached.backups >= mark:
            if best - marked <= (_FULLY_SETTLED if time_limit else _SETTLED) * best:
                break
            mark, marked = 2 * reached.backups, best
    details = {"cuts": float(reached.backups), "rounding": reached.rounding}
    return Bound(0.0 - best, 0.0, RELAXATION, True, details)


def _rounds(problem: Problem, rng: np.random.Generator) -> Iterator[Round]:
    """In a round, each day's paths take one step, and leave a cut each. Path 0 is at the start."""
    days, (start,) = relaxations(problem.model), problem.model.initial_states(1, rng).astype(float)
    size, lasting = len(days[0].on_hand) - 2, problem.discount ** len(days)
    first, start = round(start[size]) if len(start) > size else 0, start[:size]
    cuts, paths = [Cuts(size) for _ in days], [start[None]] * len(days)
    rules = np.zeros((len(days), size + 1))  # linear guesses of the order
    reach = (
        np.abs(start).sum() + days[0].max_backlog + days[0].max_order * problem.effective_horizon
    )
    made, cost, largest = 0, 0.0, 0.0
    while True:
        # Each cut rests on the cuts before it, so early ones are too low, and new ones overtake
        # them at the rate of the discount. Keeping that share of all cuts made loses little.
        capacity = int(np.clip(made * (1 - lasting), _LEAST_CUTS, _MOST_CUTS))
        count = max(capacity // _CUTS_PER_PATH, _LEAST_CUTS // 2)
        for day in reversed((np.arange(len(days)) + first) % len(days)):
            terms, following = days[day], (day + 1) % len(days)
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
        made, cost = made + count, float(found.cuts[0] @ points[0])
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
