"""The actions that a lookahead chooses among, and what scoring them costs."""

import numpy as np

from falp.agents.common import defaults
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

COARSE_SCAN = 11  # candidates in the first scan along a line
_MAX_LISTED = 1024
_MAX_ON_A_LINE = 20_000


def candidate_actions(problem: Problem, refinement: int = 1) -> Array:
    """Every action of a modest discrete space; otherwise a grid, finer where scoring is cheap."""
    rows = problem.action_rows
    rows.require_bounded()
    on_a_line = rows.size == 1 and not problem.affine
    if defaults.takes_all_pairs(problem) or rows.count <= (
        _MAX_ON_A_LINE if on_a_line else _MAX_LISTED
    ):
        return rows.grid(int(rows.count))
    if rows.size > 10:
        raise ValueError(f"The action space has {rows.size} entries; the lookahead allows 10")
    if rows.size == 1:
        return rows.grid(problem.effort.action_intervals * refinement + 1)
    return rows.grid((400 if problem.affine else 64) * refinement)


def lie_on_a_line(problem: Problem) -> bool:
    """Whether the actions are many and ordered, so that a coarse scan says where to look."""
    rows, few = problem.action_rows, 2 * COARSE_SCAN if problem.affine else _MAX_LISTED
    return (
        rows.size == 1
        and rows.count > few
        and problem.effort.action_intervals > 2 * COARSE_SCAN
        and not defaults.takes_all_pairs(problem)
    )


def affordable_share(problem: Problem) -> float:
    """The share of a usual sample that is affordable, given what one lookahead costs."""
    if problem.affine:
        return 1.0
    scored = 2 * COARSE_SCAN if lie_on_a_line(problem) else len(candidate_actions(problem))
    successors = scored * problem.expectation.size
    return float(np.clip((30 if problem.batched else 1) / successors, 0.05, 1.0))
