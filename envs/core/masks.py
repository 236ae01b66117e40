"""Action masks as sb3-contrib has them: a flag for each value of each entry, joined in one row."""

from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.spaces import SpaceRows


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
