"""Observations with several parts, as rows of numbers and back.

Unlike Gymnasium's `flatten`, a `Discrete` part stays one number, which keeps states small.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.core import checks
from falp.envs.core.checks import Array


def is_nested(space: spaces.Space[Any]) -> bool:
    composite = isinstance(space, spaces.Tuple | spaces.Dict | spaces.MultiBinary)
    return composite or not (isinstance(space, spaces.Discrete) or len(space.shape or ()) == 1)


def leaves(space: spaces.Space[Any]) -> Iterator[spaces.Space[Any]]:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        for _, part in _parts(space):
            yield from leaves(part)
    else:
        yield space


def is_packed(space: spaces.Space[Any], value: Any) -> bool:
    """Whether `value` has the space's own structure, and is not rows already."""
    if isinstance(space, spaces.Dict):
        return isinstance(value, Mapping)
    if isinstance(space, spaces.Tuple):
        return isinstance(value, tuple) and len(value) == len(space)
    shape = space.shape or ()
    return len(shape) > 1 and np.shape(value)[-len(shape) :] == shape


def flattened(space: spaces.Space[Any], value: Any, name: str) -> Array:
    """One row for a member. A batch has a leading axis in each part, and gives several rows."""
    if not isinstance(space, spaces.Tuple | spaces.Dict):
        array, shape = checks.floats(name, value), space.shape or ()
        batch = array.shape[: max(array.ndim - len(shape), 0)]
        if len(batch) > 1 or array.shape[len(batch) :] != shape:
            raise ValueError(f"{name} has shape {array.shape}; pass a member of {space}")
        return array.reshape(*batch, math.prod(shape))
    try:
        given = [(key, part, value[key]) for key, part in _parts(space)]
    except (LookupError, TypeError):
        raise ValueError(f"{name} lacks a part; pass a member of {space}") from None
    columns = [flattened(part, each, f"{name}[{key!r}]") for key, part, each in given]
    if len({column.shape[:-1] for column in columns}) > 1:
        raise ValueError(f"{name} has parts of unequal length; pass one member, or a whole batch")
    return np.concatenate(columns, axis=-1)


def flattened_batch(space: spaces.Space[Any], value: Any, name: str) -> Any:
    """Rows from a list of members or from a batch. Anything else is taken to be rows already."""
    if isinstance(value, list) and value and is_packed(space, value[0]):
        return [flattened(space, each, f"{name}[{row}]") for row, each in enumerate(value)]
    return flattened(space, value, name) if is_packed(space, value) else value


def packed(space: spaces.Space[Any], rows: Array) -> Any:
    """A batch with the space's own structure and types, as a vector environment gives it."""
    if not isinstance(space, spaces.Tuple | spaces.Dict):
        return rows.reshape(len(rows), *(space.shape or ())).astype(space.dtype)
    batch, start = {}, 0
    for key, part in _parts(space):
        end = start + sum(math.prod(leaf.shape or ()) for leaf in leaves(part))
        batch[key], start = packed(part, rows[:, start:end]), end
    return batch if isinstance(space, spaces.Dict) else tuple(batch.values())


def _parts(space: spaces.Tuple | spaces.Dict) -> list[tuple[Any, spaces.Space[Any]]]:
    return list(space.items() if isinstance(space, spaces.Dict) else enumerate(space))
