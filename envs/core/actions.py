"""Actions that respect `Model.allowed`."""

import math

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.spaces import SpaceRows

_REDRAWS = 8
_HALVINGS = 10
_LISTED, _SCANNED = 1_000_000, 1025  # discrete and continuous actions tried when few are allowed


def random_actions(model: Model, states: Array, rng: np.random.Generator) -> Array:
    """For each state, an action drawn evenly from those that it allows."""
    actions, found = _drawn(model, states, rng)
    require_a_choice(states, found)
    return actions


def has_a_choice(model: Model, states: Array) -> Array:
    """Which states allow some action. A state that can be reached always should."""
    return _drawn(model, states, np.random.default_rng(0))[1]


def _drawn(model: Model, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    rows, found = model.action_rows, np.ones(len(states), dtype=bool)
    actions, refused = rows.sample(len(states), rng), np.arange(len(states))
    if not model.restricts_actions:
        return actions, found
    for _ in range(_REDRAWS):
        refused = refused[~model.allowed(states[refused], actions[refused])]
        if not len(refused):
            return actions, found
        actions[refused] = rows.sample(len(refused), rng)
    grid = _grid(rows)
    for part in _parts(refused, grid):
        masks = action_masks(model, states[part], grid)
        actions[part] = grid[(masks * (1 + rng.random(masks.shape))).argmax(axis=1)]
        found[part] = masks.any(axis=1)
    return actions, found


def action_masks(model: Model, states: Array, actions: Array, pruned: bool = False) -> Array:
    """Whether each of `actions` (column) is allowed, or even promising, in each state (row)."""
    pairs = np.repeat(states, len(actions), axis=0), np.tile(actions, (len(states), 1))
    masks = model.allowed(*pairs) & model.promising(*pairs) if pruned else model.allowed(*pairs)
    return masks.reshape(len(states), len(actions))


def require_a_choice(states: Array, any_allowed: Array | np.bool) -> None:
    if not any_allowed.all():
        raise ValueError(
            f"No action is allowed in the state {states[~any_allowed][0]}. Every state that can "
            "be reached must have one: correct allowed, or the table's rewards of -inf."
        )


def require_allowed(model: Model, states: Array, actions: Array, name: str = "action") -> None:
    if model.restricts_actions and not (allowed := model.allowed(states, actions)).all():
        row = np.argmin(allowed)
        raise ValueError(
            f"{name} {actions[row]} is not allowed in the state {states[row]}; choose one that "
            "the model's allowed, or the environment's action_masks(), permits"
        )


def nearest_allowed(model: Model, states: Array, wanted: Array) -> Array:
    """`wanted`, with each forbidden action moved to the nearest that its state allows."""
    if not model.restricts_actions:
        return wanted
    rows, actions = model.action_rows, wanted.copy()
    refused = np.flatnonzero(~model.allowed(states, wanted))
    if len(refused):
        grid = _grid(rows)
        for part in _parts(refused, grid):
            masks = action_masks(model, states[part], grid)
            require_a_choice(states[part], masks.any(axis=1))
            distances = np.abs((wanted[part, None] - grid) / (rows.high - rows.low + 1e-300)).sum(2)
            actions[part] = grid[np.where(masks, distances, np.inf).argmin(axis=1)]
    return actions


def last_allowed(model: Model, states: Array, inside: Array, outside: Array) -> Array:
    """An allowed action near the limit between each allowed `inside` and forbidden `outside`."""
    reached, step = inside, outside - inside
    for _ in range(_HALVINGS):
        step = step / 2
        reached = reached + step * model.allowed(states, reached + step)[:, None]
    # One step back, so that rounding to the space's type cannot cross the limit.
    safe = model.action_rows.clip(reached - step)
    return np.where(model.allowed(states, safe)[:, None], safe, inside)


def _grid(rows: SpaceRows) -> Array:
    return rows.grid(_LISTED if rows.integer else _SCANNED)


def _parts(rows: Array, grid: Array) -> list[Array]:
    return np.array_split(rows, min(math.ceil(len(rows) * len(grid) / _LISTED), len(rows)))


def steppable(model: Model, states: Array) -> Array:
    """Those of `states` at which the model makes sense, as it need not where no path leads."""
    rng = np.random.default_rng(0)
    try:
        with np.errstate(all="ignore"):
            states = states[has_a_choice(model, states)]
            actions, noise = random_actions(model, states, rng), model.draw_noise(len(states), rng)
            following, rewards, _ = model.step(states, actions, noise)
    except (LookupError, ValueError, ArithmeticError, AssertionError):
        return states[:0]
    return states[np.isfinite(rewards) & np.isfinite(following).all(axis=1)]
