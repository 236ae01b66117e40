"""Solve a tall LP on a few rows, add some that it violates, and repeat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from falp.agents.common.errors import SolverError
from falp.agents.common.numerics import mean_products
from falp.agents.lp.refinement import Scale, solve_refined
from falp.agents.lp.rows import Rows
from falp.envs.core import notices
from falp.envs.core.checks import Array

NULL_CUTOFF = 1e-9
_TOLERANCE = 1e-6
_MAX_ROUNDS = 100
_DROPPING_ROUNDS = 10  # slack rows are dropped only in these, so that the search cannot cycle
# Rows for each weight: in the first LP, in it after a warm start, added in a round, and kept.
_FIRST, _FIRST_IF_WARM, _ADD, _KEEP = 5, 2, 3, 3


@dataclass(eq=False)
class TallSolution:
    weights: Array
    duals: list[Array]  # one array for each block of rows
    tight: list[Array]  # the rows from which to start a similar LP
    violation: float
    rounds: int
    solver: str
    at_box: bool


def orthonormaliser(sample: Array, cutoff: float = NULL_CUTOFF) -> Array:
    """A matrix that makes `sample`'s columns uncorrelated and of unit size, less null ones."""
    sizes = np.sqrt(np.einsum("ij,ij->j", sample, sample) / len(sample))
    sizes[sizes <= 1e-12 * np.median(sizes)] = np.inf
    scaled = sample / (sizes * np.sqrt(len(sample)))
    if cutoff >= 1e-6:
        # The Gram matrix loses half the digits, but is much faster, and this cutoff allows it.
        squares, vectors = np.linalg.eigh(mean_products(scaled, scaled) * len(scaled))
        singular, directions = np.sqrt(np.maximum(squares, 0.0)), vectors.T
    else:
        _, singular, directions = np.linalg.svd(np.linalg.qr(scaled, "r"), full_matrices=False)
    kept = singular > cutoff * singular.max()
    return directions[kept].T / singular[kept] / sizes[:, None]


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
    rank, scale = transform.shape[1], Scale.of(main.limits)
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
            name, at_box = solution.solver, solution.at_box
            return TallSolution(weights, duals, tight, violation, rounds, name, at_box)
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
    outside, half = recent.copy(), min(count // 2, len(recent))
    outside[working] = -np.inf
    worst = np.argpartition(outside, -half)[-half:]
    even = violated[np.linspace(0, len(violated) - 1, half).astype(int)]
    return np.union1d(even, worst[outside[worst] > -np.inf])


def _tightest(violations: list[Array], working: list[Array], count: int) -> list[Array]:
    shortfalls = [shortfall[rows] for shortfall, rows in zip(violations, working, strict=True)]
    threshold = np.sort(np.concatenate(shortfalls))[-count:][0]
    return [rows[part >= threshold] for rows, part in zip(working, shortfalls, strict=True)]
