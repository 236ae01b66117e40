"""Two ways to solve an LP that has many more rows than columns.

`solve_tall` solves it on a few rows, adds some that the answer violates, and repeats.

A hard LP is decided by its few most extreme rows, which in an estimated model are its worst errors.
So `solve_smoothed` lets a row be violated at a price, and no few rows can bend the whole value
function. That is the smoothed LP of Desai, Farias and Moallemi.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from falp.agents.lp.solvers import Scale, solve_lp, solve_refined
from falp.envs.core import Array
from falp.utils import notices
from falp.utils.numerics import SolverError, in_chunks, orthonormaliser

# Rows beyond this many bytes are rebuilt whenever they are needed, and never stored.
HELD_BYTES = 1_000_000_000
# A row counts as violated if it falls short by this share of a typical reward.
_TOLERANCE = 1e-6
_MAX_ROUNDS = 100
# Slack rows are dropped only in this many first rounds, so that the search cannot cycle.
_DROPPING_ROUNDS = 10
# For each weight, the first LP has this many rows, or fewer after a warm start.
_FIRST = 5
_FIRST_IF_WARM = 2
# For each weight, a round adds this many rows, and keeps this many of the tightest.
_ADD = 3
_KEEP = 3
# The price of a violation is multiplied by these in turn, while it is too low to bound the LP.
_PRICE_RISES = (1, 4, 16, 1000)
# A smoothed LP drops the combinations of features that are smaller than this.
_CUTOFF = 3e-6
# This limits a smoothed LP's orthonormalised weights, in units of a typical residual.
_BOX = 1000.0
# One guiding row in this many is enough, since each holds down the states around it too.
_STRIDE = 7


class Rows:
    """The constraints `build(indices) @ weights >= limits[indices]`."""

    def __init__(self, build: Callable[[Array], Array], limits: Array, columns: int) -> None:
        self.build = build
        self.limits = limits
        self.columns = columns
        self._count_held = min(len(limits), max(HELD_BYTES // (8 * columns), 1))
        self._held = self._built(np.arange(self._count_held))
        self._promoted = np.empty(0, dtype=int)
        self._promoted_rows = np.empty((0, columns))

    @classmethod
    def of(cls, matrix: Array, limits: Array) -> "Rows":
        return cls(lambda indices: matrix[indices], limits, matrix.shape[1])

    def __len__(self) -> int:
        return len(self.limits)

    @property
    def streamed(self) -> bool:
        return self._count_held < len(self)

    def take(self, indices: Array) -> Array:
        held = indices < self._count_held
        rows = self._held[np.where(held, indices, 0)]
        if not held.all():
            rows[~held] = self._built(indices[~held])
        return rows

    def violations(self, weights: Array, everywhere: bool) -> Array:
        """Each row's shortfall. Unless `everywhere`, rows not in memory get minus infinity."""
        products = np.full(len(self), np.inf)
        products[: self._count_held] = in_chunks(
            lambda rows: rows @ weights, 16_384, self._held, pure=True
        )
        products[self._promoted] = self._promoted_rows @ weights
        if everywhere and self.streamed:
            rest = np.flatnonzero(products == np.inf)
            products[rest] = in_chunks(lambda part: self.build(part) @ weights, 4096, rest)
            self._promote(rest[np.argsort(products[rest] - self.limits[rest])])
        return self.limits - products

    def _promote(self, tightest_first: Array) -> None:
        """Keep the tightest streamed rows, since they are the ones that later rounds violate."""
        self._promoted = np.append(self._promoted, tightest_first[: self._count_held // 8])
        self._promoted = self._promoted[-max(self._count_held // 2, 1) :]
        self._promoted_rows = self._built(self._promoted)

    def _built(self, indices: Array) -> Array:
        return in_chunks(self.build, 2048, indices)


@dataclass(eq=False)
class TallSolution:
    """`duals` and `tight` have an array for each block of rows.

    A similar LP can start from the `tight` rows. `at_box` says that the LP would be unbounded but
    for the wide limits on its weights.
    """

    weights: Array
    duals: list[Array]
    tight: list[Array]
    violation: float
    rounds: int
    solver: str
    at_box: bool


def solve_tall(
    objective: Array,
    blocks: Sequence[Rows],
    solver: str | None = None,
    origin: Array | None = None,
    start: Sequence[Array] = (),
    transform: Array | None = None,
    exact: bool = False,
) -> TallSolution:
    """Minimise `objective @ weights` subject to every row of every block.

    The search is over `origin` plus orthonormalised directions, so a feasible origin stays
    feasible whichever directions are dropped. The first block sets the scale and, unless
    `transform` gives them, the directions. `exact` is as for `solve_refined`.
    """
    main = blocks[0]
    origin = np.zeros(main.columns) if origin is None else origin
    if transform is None:
        transform = orthonormaliser(main.take(_some_rows(len(main), max(12 * main.columns, 4000))))
    rank = transform.shape[1]
    scale = Scale.of(main.limits)
    costs = objective @ transform
    cost_scale = np.linalg.norm(costs) or 1.0
    working = [np.empty(0, dtype=int) for _ in blocks]
    working[: len(start)] = start
    first = _FIRST if len(working[0]) < rank else _FIRST_IF_WARM
    working[0] = np.union1d(working[0], _some_rows(len(main), max(first * rank, 300)))
    recent: list[Array] = []
    for rounds in range(1, _MAX_ROUNDS + 1):
        raw = np.vstack([block.take(rows) for block, rows in zip(blocks, working, strict=True)])
        limits = np.concatenate([b.limits[rows] for b, rows in zip(blocks, working, strict=True)])
        shifted = costs / cost_scale, raw @ transform, limits - raw @ origin
        # Only the first block's limits are rewards.
        rewards = limits * (np.arange(len(limits)) < len(working[0]))
        solution = solve_refined(*shifted, scale, solver, rewards=rewards, exact=exact)
        weights = origin + transform @ solution.x
        # The raw weights are huge and cancel. The second term allows for the rounding in that.
        tolerance = min(_TOLERANCE * scale.unit, solution.wanted) + 1e-15 * np.abs(weights).sum()
        for everywhere in (False, True)[: 1 + any(block.streamed for block in blocks)]:
            violations = [block.violations(weights, everywhere) for block in blocks]
            violated = [
                np.setdiff1d(np.flatnonzero(shortfall > tolerance), rows, assume_unique=True)
                for shortfall, rows in zip(violations, working, strict=True)
            ]
            if any(map(len, violated)):
                break
        if not any(map(len, violated)):
            tight = _tightest(violations, working, max(_KEEP * rank, 300))
            parts = np.split(solution.duals * cost_scale, np.cumsum(list(map(len, working)))[:-1])
            duals = [
                np.bincount(rows, part, len(block))
                for block, rows, part in zip(blocks, working, parts, strict=True)
            ]
            violation = max(float(shortfall.max()) for shortfall in violations)
            if max(solution.error, violation if exact else 0.0) > 1000 * solution.wanted:
                _warn_of_scales(max(solution.error, violation))
            return TallSolution(
                weights, duals, tight, violation, rounds, solution.solver, solution.at_box
            )
        # Early solutions swing widely, so their running mean tells better which rows will bind.
        recent = [
            (old + new) / 2 for old, new in zip(recent or violations, violations, strict=True)
        ]
        count = max(_ADD * rank, 100)
        added = [_rows_to_add(*each, count) for each in zip(violated, recent, working, strict=True)]
        if rounds <= _DROPPING_ROUNDS:
            binding = _tightest(violations, working, rank + rank // 4)
            tight = _tightest(recent, working, max(_KEEP * rank, 300))
            working = list(map(np.union1d, binding, tight))
        working = list(map(np.union1d, working, added))
    raise SolverError(f"Row generation did not settle in {_MAX_ROUNDS} rounds; try fewer features")


def _warn_of_scales(error: float) -> None:
    notices.warn(
        f"The rewards differ so much in size that the LP's rows hold only to {error:.2g}. Forbid "
        "actions through allowed or a reward of -inf, shrink the penalties, or use solve_exact.",
        RuntimeWarning,
        stacklevel=3,
    )


def _some_rows(total: int, count: int) -> Array:
    """`count` rows from all over the sample, or all of them if that is not many more."""
    if total <= 2 * count:
        return np.arange(total)
    return np.sort(np.random.default_rng(0).choice(total, count, replace=False))


def _rows_to_add(violated: Array, recent: Array, working: Array, count: int) -> Array:
    """Half are the worst of late. Those crowd into a few spots, so half are an even pick."""
    if not len(violated):
        return violated
    half = min(count // 2, len(recent))
    outside = recent.copy()
    outside[working] = -np.inf
    worst = np.argpartition(outside, -half)[-half:]
    even = violated[np.linspace(0, len(violated) - 1, half).astype(int)]
    return np.union1d(even, worst[outside[worst] > -np.inf])


def _tightest(violations: list[Array], working: list[Array], count: int) -> list[Array]:
    shortfalls = [shortfall[rows] for shortfall, rows in zip(violations, working, strict=True)]
    threshold = np.sort(np.concatenate(shortfalls))[-count:][0]
    return [rows[part >= threshold] for rows, part in zip(working, shortfalls, strict=True)]


def solve_smoothed(
    objective: Array,
    blocks: Sequence[Rows],
    solver: str | None,
    share: float,
    transform: Array | None = None,
    signed: Array | None = None,
) -> TallSolution:
    """As `solve_tall`, in one LP on all of the first block and a sample of each later one.

    If `objective` is of the size of a mean row, about this `share` of the rows end up violated.
    The weights that `signed` marks may not be positive, and then `transform` is not used.
    """
    count = len(blocks[0])
    working = [np.arange(count), *(np.arange(0, len(b), _STRIDE) for b in blocks[1:])]
    rows = np.vstack([b.take(rows) for b, rows in zip(blocks, working, strict=True)])
    limits = np.concatenate([b.limits[rows] for b, rows in zip(blocks, working, strict=True)])
    if signed is None:
        transform = orthonormaliser(rows[:count], _CUTOFF) if transform is None else transform
        free = transform.shape[1]
    else:
        transform, free = _keeping_signs(rows[:count], signed)
    rows = rows @ transform
    # The solver sees only what a least-squares fit leaves over, which is of one size in any units.
    start = limits[:count] @ rows[:count] / count
    start[free:] = 0.0
    limits -= rows @ start
    unit = float(np.abs(limits[:count]).mean()) or 1.0
    if signed is not None:
        # Each sign is one more row. It weighs as much as all the others, so breaking it never pays.
        rows = np.vstack([rows, -count * np.eye(len(start))[free:]])
        limits = np.append(limits, np.zeros(len(start) - free))
    for rise in _PRICE_RISES:
        shown = objective @ transform, rows, np.clip(limits / unit, -_BOX, _BOX)
        solution = solve_lp(*shown, _BOX, solver, rise / (share * count))
        if not (at_box := bool(np.abs(solution.x).max() > 0.99 * _BOX)):
            break
    weights = transform @ (start + unit * solution.x)
    by_block = np.split(solution.duals, np.cumsum(list(map(len, working))))[:-1]
    duals = list(map(np.bincount, working, by_block, map(len, blocks)))
    violation = float(blocks[0].violations(weights, everywhere=True).max())
    return TallSolution(weights, duals, [], violation, 1, solution.solver, at_box)


def _keeping_signs(rows: Array, signed: Array) -> tuple[Array, int]:
    """Directions for the weights, and how many of them come first and are free.

    The free ones are orthonormal. Each of the others moves one signed weight, and takes away what
    the free columns can express of that weight's column. To mix them would hide their signs.
    """
    identity = np.eye(len(signed))
    inner = orthonormaliser(rows[:, ~signed], _CUTOFF)
    free = identity[:, ~signed] @ inner
    columns = rows[:, ~signed] @ inner
    bent = rows[:, signed]
    overlaps = columns.T @ bent / len(rows)
    sizes = np.sqrt(np.square(bent - columns @ overlaps).mean(axis=0))
    kept = sizes > _CUTOFF * np.abs(bent).mean(axis=0)
    others = (identity[:, signed] - free @ overlaps)[:, kept] / sizes[kept]
    return np.hstack([free, others]), free.shape[1]
