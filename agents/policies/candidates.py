"""The actions that a lookahead chooses among, and what scoring them costs."""

import numpy as np

from falp.agents.common import defaults
from falp.envs.core.affine import affine_form
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

COARSE_SCAN = 11  # candidates in the first scan along a line
_MAX_LISTED = 1024
_MAX_ON_A_LINE = 20_000


def candidate_actions(model: Model, refinement: int = 1) -> Array:
    """Every action of a modest discrete space; otherwise a grid, finer where scoring is cheap."""
    rows = model.action_rows
    rows.require_bounded()
    on_a_line = rows.size == 1 and not affine_form(model)
    if defaults.takes_all_pairs(model) or rows.count <= (
        _MAX_ON_A_LINE if on_a_line else _MAX_LISTED
    ):
        return rows.grid(int(rows.count))
    if rows.size > 10:
        raise ValueError(f"The action space has {rows.size} entries; the lookahead allows 10")
    if rows.size == 1:
        return rows.grid((20 if model.learned else 100) * refinement + 1)
    return rows.grid((400 if affine_form(model) else 64) * refinement)


def lie_on_a_line(model: Model) -> bool:
    """Whether the actions are many and ordered, so that a coarse scan says where to look."""
    rows, few = model.action_rows, 2 * COARSE_SCAN if affine_form(model) else _MAX_LISTED
    return (
        rows.size == 1
        and rows.count > few
        and not model.learned
        and not defaults.takes_all_pairs(model)
    )


def affordable_share(model: Model) -> float:
    """The share of a usual sample that is affordable, given what one lookahead costs."""
    if affine_form(model):
        return 1.0
    scored = 2 * COARSE_SCAN if lie_on_a_line(model) else len(candidate_actions(model))
    successors = scored * model.outcome_count(model.successors)
    return float(np.clip((30 if model.batched else 1) / successors, 0.05, 1.0))
