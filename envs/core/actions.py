"""Actions that respect `Model.allowed`, and masks of them as sb3-contrib has them.

A mask has a flag for each value of each entry, joined in one row."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.core.problem import Problem
from falp.envs.core.spaces import SpaceRows
from falp.utils import checks
from falp.utils.checks import Array

_REDRAWS = 8
_ORDERED_LEVELS = 5  # fewer whole-number actions than this are more likely labels than amounts
_MAX_LISTED_TOGETHER = 256  # actions with several entries; any more are searched and not listed
_LIMIT_BITS = 15  # a limit is found to within 2^-15 of the distance searched
_FEW_ROWS, _LISTED_FOR_MASKS = 64, 4096
_LISTED, _SCANNED = 1_000_000, 1025  # discrete and continuous actions tried when few are allowed


def are_amounts(rows: SpaceRows) -> bool:
    """Whether nearby actions are likely to have similar effects."""
    return not rows.integer or bool((rows.high - rows.low + 1).max() >= _ORDERED_LEVELS)


def is_searched(rows: SpaceRows) -> bool:
    """Whether actions have several entries, and are too many to try them all."""
    return rows.size > 1 and rows.count > _MAX_LISTED_TOGETHER


def doing_nothing(rows: SpaceRows) -> Array:
    """The action whose entries are zero, or else their lowest."""
    return np.where((rows.low <= 0) & (rows.high >= 0), 0.0, rows.low)


def random_actions(problem: Problem, states: Array, rng: np.random.Generator) -> Array:
    """For each state, an action drawn evenly from those that it allows."""
    actions, found = _drawn(problem, states, rng)
    require_a_choice(states, found)
    return actions


def has_a_choice(problem: Problem, states: Array) -> Array:
    """Which states allow some action. A state that can be reached always should."""
    return _drawn(problem, states, np.random.default_rng(0))[1]


def _drawn(problem: Problem, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    rows, found = problem.action_rows, np.ones(len(states), dtype=bool)
    actions, refused = rows.sample(len(states), rng), np.arange(len(states))
    if not problem.constrained:
        return actions, found
    if problem.cut_back is not None:
        return problem.cut_back(states, actions), found
    for _ in range(_REDRAWS):
        refused = refused[~problem.model.allowed(states[refused], actions[refused])]
        if not len(refused):
            return actions, found
        actions[refused] = rows.sample(len(refused), rng)
    if is_searched(rows):
        # The allowed share of a large space can be tiny, so refused draws are shrunk into it.
        anchors, found[refused] = _anchors(problem, states[refused])
        wanted = anchors + rng.random((len(refused), 1)) * (actions[refused] - anchors)
        actions[refused] = _shrunk(problem, states[refused], anchors, rows.nearest(wanted))
        return actions, found
    grid = _grid(rows)
    for part in _parts(refused, grid):
        masks = action_masks(problem, states[part], grid)
        actions[part] = grid[(masks * (1 + rng.random(masks.shape))).argmax(axis=1)]
        found[part] = masks.any(axis=1)
    return actions, found


def action_masks(
    problem: Problem,
    states: Array,
    actions: Array,
    promising: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """Whether each of `actions` (column) is allowed, and `promising`, in each state (row)."""
    pairs = np.repeat(states, len(actions), axis=0), np.tile(actions, (len(states), 1))
    masks = problem.model.allowed(*pairs)
    masks = masks if promising is None else masks & promising(*pairs)
    return masks.reshape(len(states), len(actions))


def entry_masks(problem: Problem, states: Array) -> Array:
    """Masks in sb3-contrib's form. An entry's value is flagged if some allowed action has it.

    Among too many actions to list, each value is tried with the other entries doing nothing.
    """
    rows = problem.action_rows
    if problem.own_masks is not None:
        return problem.own_masks(states)
    if rows.scalar:
        return action_masks(problem, states, rows.whole_numbers())
    masks = np.zeros((len(states), mask_width(rows)), dtype=bool)
    listed = rows.whole_numbers() if rows.count <= _LISTED_FOR_MASKS else None
    entries = np.repeat(np.arange(rows.size), (rows.high - rows.low + 1).astype(int))
    values = np.hstack([np.arange(*edges) for edges in zip(rows.low, rows.high + 1, strict=True)])
    for mask, state in zip(masks, states[:, None], strict=True):
        if (tried := listed) is None:
            tried = np.repeat(_anchors(problem, state)[0], len(values), axis=0)
            tried[np.arange(len(values)), entries] = values
        mask[flag_columns(rows, tried[action_masks(problem, state, tried)[0]])] = True
    return masks


def require_a_choice(states: Array, any_allowed: Array | np.bool) -> None:
    if not any_allowed.all():
        raise ValueError(
            f"No action is allowed in the state {states[~any_allowed][0]}. Every state that can "
            "be reached must have one: correct allowed, or the table's rewards of -inf. If allowed "
            "is an equality, such as supply meeting demand, no search can hit it: state the "
            "problem as a falp.ConvexModel, or let step work one entry out from the others."
        )


def require_allowed(problem: Problem, states: Array, actions: Array, name: str = "action") -> None:
    if problem.constrained and not (allowed := problem.model.allowed(states, actions)).all():
        row = np.argmin(allowed)
        raise ValueError(
            f"{name} {actions[row]} is not allowed in the state {states[row]}; choose one that "
            "the model's allowed, or the environment's action_masks(), permits"
        )


def nearest_allowed(problem: Problem, states: Array, wanted: Array) -> Array:
    """`wanted`, with each forbidden action moved to the nearest that its state allows."""
    if not problem.constrained:
        return wanted
    rows, actions = problem.action_rows, wanted.copy()
    refused = np.flatnonzero(~problem.model.allowed(states, wanted))
    if len(refused):
        grid = _grid(rows)
        for part in _parts(refused, grid):
            masks = action_masks(problem, states[part], grid)
            require_a_choice(states[part], masks.any(axis=1))
            distances = np.abs((wanted[part, None] - grid) / (rows.high - rows.low + 1e-300)).sum(2)
            actions[part] = grid[np.where(masks, distances, np.inf).argmin(axis=1)]
    return actions


def within_limits(problem: Problem, states: Array, wanted: Array) -> Array:
    """`wanted`, with each forbidden action cut back until its state allows it."""
    if not problem.constrained:
        return wanted
    if problem.cut_back is not None:
        return problem.cut_back(states, wanted)
    refused, actions = np.flatnonzero(~problem.model.allowed(states, wanted)), wanted.copy()
    if len(refused) and problem.action_rows.count <= _MAX_LISTED_TOGETHER:
        return nearest_allowed(problem, states, wanted)
    if len(refused):
        anchors, found = _anchors(problem, states[refused])
        require_a_choice(states[refused], found)
        actions[refused] = _shrunk(problem, states[refused], anchors, wanted[refused])
    return actions


def last_allowed(problem: Problem, states: Array, inside: Array, outside: Array) -> Array:
    """An allowed action near the limit between each allowed `inside` and forbidden `outside`."""
    rows, allowed, reached = problem.action_rows, problem.model.allowed, np.zeros(len(states))
    # Few rows are quickest in few calls, and many in few trials. Both find the same point.
    bits = 5 if len(states) <= _FEW_ROWS else 1
    ahead, repeated = np.arange(1, 2**bits), np.repeat(states, 2**bits - 1, axis=0)

    def at(shares: Array) -> Array:
        moves = shares[:, :, None] * (outside - inside)[:, None]
        return (inside[:, None] + (np.trunc(moves) if rows.integer else moves)).reshape(
            -1, rows.size
        )

    for known in range(bits, _LIMIT_BITS + 1, bits):
        passed = allowed(repeated, at(reached[:, None] + ahead / 2**known))
        reached += passed.reshape(len(states), -1).cumprod(axis=1).sum(axis=1) / 2**known
    if not rows.integer:  # one step back, so that rounding to the space's type cannot cross it
        reached = np.maximum(reached - 2.0**-_LIMIT_BITS, 0.0)
    safe = rows.nearest(at(reached[:, None]))
    return np.where(allowed(states, safe)[:, None], safe, inside)


def _anchors(problem: Problem, states: Array) -> tuple[Array, Array]:
    """An allowed action for each state, as near to doing nothing as may be, and if there is one."""
    rows = problem.action_rows
    nothing = doing_nothing(rows)[None]
    anchors = np.repeat(nothing, len(states), axis=0)
    anchors = anchors if problem.cut_back is None else problem.cut_back(states, anchors)
    found = np.array(problem.model.allowed(states, anchors))
    if not found.all():
        grid = rows.grid(_SCANNED)
        grid = grid[np.abs(grid - nothing).sum(axis=1).argsort(kind="stable")]
        for part in _parts(np.flatnonzero(~found), grid):
            masks = action_masks(problem, states[part], grid)
            anchors[part], found[part] = grid[masks.argmax(axis=1)], masks.any(axis=1)
    return anchors, found


def _shrunk(problem: Problem, states: Array, anchors: Array, wanted: Array) -> Array:
    """Cut each entry back to its own limit and then, if they share one too, all in proportion."""
    size, allowed, actions = wanted.shape[1], problem.model.allowed, wanted.copy()
    if size > 1:
        alone = np.where(np.eye(size, dtype=bool), wanted[:, None], anchors[:, None])
        refused = ~allowed(np.repeat(states, size, axis=0), alone.reshape(-1, size))
        row, entry = np.divmod(np.flatnonzero(refused), size)
        if len(row):
            limits = last_allowed(problem, states[row], anchors[row], alone[row, entry])
            actions[row, entry] = limits[np.arange(len(row)), entry]
    if (over := ~allowed(states, actions)).any():
        actions[over] = last_allowed(problem, states[over], anchors[over], actions[over])
    return actions


def _grid(rows: SpaceRows) -> Array:
    return rows.grid(_LISTED if rows.integer else _SCANNED)


def _parts(rows: Array, grid: Array) -> list[Array]:
    return np.array_split(rows, min(math.ceil(len(rows) * len(grid) / _LISTED), len(rows)))


def steppable(problem: Problem, states: Array) -> Array:
    """Those of `states` that `step` can handle. It may fail at states that no path reaches."""
    return states[can_step(problem, states)]


def can_step(problem: Problem, states: Array) -> Array:
    """Whether each state allows an action, and has a finite step. None has if `step` raises."""
    rng = np.random.default_rng(0)
    try:
        with np.errstate(all="ignore"):
            sound = has_a_choice(problem, states)
            actions = random_actions(problem, states[sound], rng)
            noise = problem.draw_noise(len(actions), rng)
            following, rewards, ended = problem.model.step(states[sound], actions, noise)
    except (LookupError, ValueError, ArithmeticError, AssertionError):
        return np.zeros(len(states), dtype=bool)
    sound[sound] = np.isfinite(rewards) & (ended | np.isfinite(following).all(axis=1))
    return sound


def takes_masks(rows: SpaceRows) -> bool:
    return isinstance(rows.space, spaces.Discrete | spaces.MultiDiscrete)


def mask_width(rows: SpaceRows) -> int:
    return int((rows.high - rows.low + 1).sum())


def flag_columns(rows: SpaceRows, actions: Array) -> Array:
    """Where a mask holds the flag of each entry of each action."""
    widths = rows.high - rows.low + 1
    return (actions - rows.low + np.cumsum(widths) - widths).astype(int)


def checked_masks(rows: SpaceRows, masks: Any, count: int, name: str) -> Array:
    """`count` rows of flags, in each of which every entry has some allowed value."""
    if not takes_masks(rows):
        raise ValueError(f"{name} needs Discrete or MultiDiscrete actions, not {rows.space}")
    if isinstance(masks, tuple) and not rows.scalar:  # Gymnasium's form: a mask for each entry
        masks = np.hstack(masks)
    flags, width = checks.floats(name, masks), mask_width(rows)
    if flags.size != count * width or not ((flags == 0) | (flags == 1)).all():
        raise ValueError(
            f"{name} has shape {flags.shape}; pass {count} row(s) of {width} flags, True or False"
        )
    flags = flags.reshape(count, width) == 1
    if not all(part.any(axis=1).all() for part in by_entry(rows, flags)):
        raise ValueError(f"{name} allows no action; leave at least one flag of each entry True")
    return flags


def permitted(rows: SpaceRows, masks: Array, actions: Array) -> Array:
    """Whether each mask (row) permits each of `actions` (column)."""
    return np.min(masks[:, flag_columns(rows, actions)], axis=2)


def within_masks(
    rows: SpaceRows, masks: Array, actions: Array, rng: np.random.Generator | None = None
) -> Array:
    """Each forbidden entry gives way to the nearest allowed value or, with `rng`, a random one."""
    chosen = actions.copy()
    for entry, part in enumerate(by_entry(rows, masks)):
        distances = np.abs(rows.low[entry] + np.arange(part.shape[1]) - actions[:, [entry]])
        if rng is not None:
            distances = (distances > 0) * (1 + rng.random(part.shape))
        chosen[:, entry] = rows.low[entry] + np.where(part, distances, np.inf).argmin(axis=1)
    return chosen


def by_entry(rows: SpaceRows, masks: Array) -> list[Array]:
    return np.split(masks, np.cumsum(rows.high - rows.low + 1).astype(int)[:-1], axis=1)
