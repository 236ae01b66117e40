"""What the entries of a state or of an action are called, in tables and on axes."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from falp.envs.core.spaces import SpaceRows


class Names(NamedTuple):
    # There is a name for each entry of a row.
    entries: list[str]
    # A `Discrete` space has one entry, and each of its values may have a name too.
    values: list[str] | None = None


def names_of(owner: Any, kind: str, rows: SpaceRows) -> Names:
    """The owner's `state_names` or `action_names`, as `kind` says, or else numbered ones."""
    given = getattr(owner, f"{kind}_names", None)
    if given is None:
        return Names(_default_names(rows, kind, getattr(owner, "horizon", None) is not None))
    listed = hasattr(given, "__len__") and not isinstance(given, str | set | Mapping)
    if listed and len(given) == rows.size:
        return Names([str(name) for name in given])
    if listed and rows.scalar and len(given) == rows.count:
        return Names([kind], [str(name) for name in given])
    by_value = f", or one for each of its {rows.count:.0f} values" if rows.scalar else ""
    raise ValueError(
        f"{type(owner).__name__}.{kind}_names must be a list with a name for each of the "
        f"{kind}'s {rows.size} entries{by_value}; got {given!r:.80}"
    )


def numbered(name: str, count: int) -> list[str]:
    """Names that count from 1, as people do."""
    return [f"{name} {number + 1}" for number in range(count)]


def _default_names(rows: SpaceRows, kind: str, has_horizon: bool) -> list[str]:
    if kind == "state" and has_horizon and not rows.nested:
        return [*_indexed(kind, (rows.size - 1,)), "date"]
    return list(_by_part(rows.space, kind, outermost=True))


def _by_part(space: spaces.Space[Any], name: str, outermost: bool = False) -> Iterator[str]:
    if isinstance(space, spaces.Dict):
        for key, part in space.items():
            yield from _by_part(part, str(key) if outermost else f"{name}[{key}]")
    elif isinstance(space, spaces.Tuple):
        for position, part in enumerate(space):
            yield from _by_part(part, f"{name}[{position}]")
    else:
        yield from _indexed(name, space.shape or ())


def _indexed(name: str, shape: tuple[int, ...]) -> list[str]:
    if np.prod(shape) == 1:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]
