"""The smoothed LP of Desai, Farias and Moallemi, for rows that are only estimates.

A hard LP is decided by its few most extreme rows, which in an estimated model are its worst errors.
Here a row may be violated at a price, so that no few rows can bend the whole value function.
"""

from collections.abc import Sequence

import numpy as np

from falp.agents.lp.refinement import Scale
from falp.agents.lp.row_generation import TallSolution, orthonormaliser
from falp.agents.lp.rows import Rows
from falp.agents.lp.solvers import solve_lp
from falp.envs.core.checks import Array

# The price is set so that at most about this share of the rows is violated. The first LP is nearly
# hard, or it would ignore a goal that few rows reach. Later ones have rows on the way there.
_FIRST_SHARE, VIOLATED_SHARE = 0.01, 0.15
_PRICE_RISES = (1, 4, 16, 1000)  # tried in turn, while the price is too low to bound the LP
_CUTOFF = 1e-6
_STRIDE = 7  # one guiding row in so many is enough, since each holds down the states around it too


def solve_smoothed(
    objective: Array, blocks: Sequence[Rows], solver: str | None, effective_horizon: float
) -> TallSolution:
    """As `solve_tall`, in one LP on all of the first block and a sample of each later one."""
    main, scale = blocks[0], Scale.of(blocks[0].limits)
    working = [np.arange(len(main)), *(np.arange(0, len(b), _STRIDE) for b in blocks[1:])]
    rows = np.vstack([b.take(rows) for b, rows in zip(blocks, working, strict=True)])
    limits = np.concatenate([b.limits[rows] for b, rows in zip(blocks, working, strict=True)])
    transform = orthonormaliser(rows[: len(main)], _CUTOFF)
    costs = objective @ transform / effective_horizon
    share = VIOLATED_SHARE if len(blocks) > 1 else _FIRST_SHARE
    shown = rows @ transform, limits / scale.unit
    for rise in _PRICE_RISES:
        price = rise / (share * len(main))
        solution = solve_lp(costs, *shown, scale.box, solver, price)
        if not (at_box := bool(np.abs(solution.x).max() > 0.99 * scale.box)):
            break
    weights = scale.unit * transform @ solution.x
    parts = np.split(solution.duals * effective_horizon, np.cumsum(list(map(len, working)))[:-1])
    duals = list(map(np.bincount, working, parts, map(len, blocks)))
    violation = float((limits - rows @ weights).max())
    return TallSolution(weights, duals, [], violation, 1, solution.solver, at_box)
