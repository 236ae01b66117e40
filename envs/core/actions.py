"""Actions that respect `Model.allowed`."""

import math
from collections.abc import Callable

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem
from falp.envs.core.spaces import SpaceRows

_REDRAWS = 8
_HALVINGS = 10
_LISTED, _SCANNED = 1_000_000, 1025  # discrete and continuous actions tried when few are allowed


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
    for _ in range(_REDRAWS):
        refused = refused[~problem.model.allowed(states[refused], actions[refused])]
        if not len(refused):
            return actions, found
        actions[refused] = rows.sample(len(refused), rng)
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


def require_a_choice(states: Array, any_allowed: Array | np.bool) -> None:
    if not any_allowed.all():
        raise ValueError(
            f"No action is allowed in the state {states[~any_allowed][0]}. Every state that can "
            "be reached must have one: correct allowed, or the table's rewards of -inf."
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


def last_allowed(problem: Problem, states: Array, inside: Array, outside: Array) -> Array:
    """An allowed action near the limit between each allowed `inside` and forbidden `outside`."""
    reached, step = inside, outside - inside
    for _ in range(_HALVINGS):
        step = step / 2
        reached = reached + step * problem.model.allowed(states, reached + step)[:, None]
    # One step back, so that rounding to the space's type cannot cross the limit.
    safe = problem.action_rows.clip(reached - step)
    return np.where(problem.model.allowed(states, safe)[:, None], safe, inside)


def _grid(rows: SpaceRows) -> Array:
    return rows.grid(_LISTED if rows.integer else _SCANNED)


def _parts(rows: Array, grid: Array) -> list[Array]:
    return np.array_split(rows, min(math.ceil(len(rows) * len(grid) / _LISTED), len(rows)))


def steppable(problem: Problem, states: Array) -> Array:
    """Those of `states` that `step` can handle. It may fail at states that no path reaches."""
    rng = np.random.default_rng(0)
    try:
        with np.errstate(all="ignore"):
            states = states[has_a_choice(problem, states)]
            actions, noise = (
                random_actions(problem, states, rng),
                problem.draw_noise(len(states), rng),
            )
            following, rewards, _ = problem.model.step(states, actions, noise)
    except (LookupError, ValueError, ArithmeticError, AssertionError):
        return states[:0]
    return states[np.isfinite(rewards) & np.isfinite(following).all(axis=1)]
