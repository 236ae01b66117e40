"""The actions that a lookahead chooses among, and what scoring them costs."""

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.limits import MAX_ACTION_ENTRIES
from falp.envs.core.actions import is_searched
from falp.envs.core.checks import Array
from falp.envs.core.outcomes import Expectation
from falp.envs.core.problem import Problem

COARSE_SCAN = 11  # candidates in the first scan along a line
_SEARCH_SUCCESSORS = 8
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
    require_few_entries(problem)
    if rows.size == 1:
        return rows.grid(problem.effort.action_intervals * refinement + 1)
    return rows.grid((400 if problem.affine else 64) * refinement)


def require_few_entries(problem: Problem) -> None:
    if (size := problem.action_rows.size) > MAX_ACTION_ENTRIES:
        raise ValueError(
            f"The action space has {size} entries, and the limit is {MAX_ACTION_ENTRIES}. Split "
            "the problem into parts, or let one entry stand for several decisions."
        )


def searches(problem: Problem) -> bool:
    """Whether the lookahead searches for its action, and does not pick it from the candidates."""
    return is_searched(problem.action_rows) and not defaults.takes_all_pairs(problem)


def search_expectation(problem: Problem) -> Expectation:
    """A search scores many actions that are close together, on the same noise.

    So most of the quadrature's error cancels between them, and a few points are enough.
    """
    if problem.own_expectation is not None or problem.model.successors <= _SEARCH_SUCCESSORS:
        return problem.expectation
    return Expectation.over(problem.model.step, problem.model.quadrature(_SEARCH_SUCCESSORS))


def lie_on_a_line(problem: Problem) -> bool:
    """Whether the actions are many and ordered, so that a coarse scan says where to look."""
    rows, few = problem.action_rows, 2 * COARSE_SCAN if problem.affine else _MAX_LISTED
    return (
        rows.size == 1
        and rows.count > few
        and problem.effort.action_intervals > 2 * COARSE_SCAN
        and not defaults.takes_all_pairs(problem)
    )


def affordable_share(problem: Problem, closed_form: bool = True) -> float:
    """The share of a usual sample that is affordable, given what one lookahead costs.

    On an affine problem it costs little, if the features' expectations have a `closed_form`.
    """
    if problem.affine and closed_form:
        return 1.0
    return float(np.clip((30 if problem.batched else 1) / lookahead_steps(problem), 0.05, 1.0))


def lookahead_steps(problem: Problem) -> int:
    """About how many rows one decision passes to `step`."""
    if searches(problem):
        return 12 * (problem.action_rows.size + 3) * search_expectation(problem).size
    scored = 2 * COARSE_SCAN if lie_on_a_line(problem) else len(candidate_actions(problem))
    return scored * problem.expectation.size
