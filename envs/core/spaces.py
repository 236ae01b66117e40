"""Conversion between members of a Gymnasium space and rows of floats.

An observation may have several parts. Unlike in Gymnasium's `flatten`, a `Discrete` part stays one
number, which keeps states small.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.core.noise import even_points
from falp.utils import checks
from falp.utils.checks import Array

_ROUNDING = 1e-6  # float32 arithmetic in a wrapper may land just outside a bound
_FAR = 1e15  # a limit this far away only stands for there being none
_MAX_GRID_ENTRIES = 10  # with more, even the corners are too many


class SpaceRows:
    """A space, seen as rows of `size` floats. It must be flat, unless it may be `nested`."""

    def __init__(self, space: spaces.Space[Any], name: str, nested: bool = False) -> None:
        self.space, self.name, self.nested = space, name, nested and is_nested(space)
        parts = list(leaves(space)) if self.nested else [space]
        limits = [_limits(part) for part in parts]
        if is_nested(space) != self.nested or not parts or any(each is None for each in limits):
            kinds = "a flat Box, a Discrete or a MultiDiscrete"
            kinds = "made of Box, Discrete, MultiDiscrete or MultiBinary parts" if nested else kinds
            raise ValueError(
                f"The {name} space must be {kinds}, not {space}. Write a falp.Model whose "
                f"{name}s are rows of numbers."
            )
        self.low, self.high = np.hstack([each for each in limits if each is not None])
        self.size = len(self.low)
        self.scalar = isinstance(space, spaces.Discrete)
        self.integer = all(np.dtype(part.dtype).kind in "iu" for part in parts)
        # Gymnasium stores an unbounded integer's limit as the largest that its type can hold.
        widest = np.iinfo(np.int32).max if self.integer else np.inf
        self.bounded = bool((self.high - self.low < widest).all()) and all(
            part.is_bounded() for part in parts if isinstance(part, spaces.Box)
        )
        # Finite limits make one comparison refuse infinities and NaN too.
        largest, span = np.finfo(float).max, self.high - self.low
        below, above = (
            _ROUNDING * np.minimum(span, np.maximum(np.abs(edge), 1e4))
            for edge in (self.low, self.high)
        )
        self._lowest = np.maximum(self.low - below, -largest)
        self._highest = np.minimum(self.high + above, largest)

    def parse(self, value: Any, name: str | None = None) -> tuple[Array, bool]:
        """Checked rows from one member or a batch, and whether it was one member."""
        name = name or self.name
        rows, single = self._shaped(value, name)
        if not (valid := self._members(rows)).all():
            row, entry = np.argwhere(~valid)[0]
            kind = "a whole number" if self.integer else "a finite number"
            raise ValueError(
                f"{_entry_of(name, rows, row, entry)}; it must be {kind} from "
                f"{self.low[entry]:g} to {self.high[entry]:g}"
            )
        return self.clip(rows), single

    def parse_finite(self, value: Any, name: str) -> tuple[Array, bool]:
        """As `parse`, but a finite number that lies outside the space is kept as it is."""
        rows, single = self._shaped(value, name)
        if not (finite := np.isfinite(rows)).all():
            row, entry = np.argwhere(~finite)[0]
            raise ValueError(f"{_entry_of(name, rows, row, entry)}; it must be a finite number")
        return np.where(self._members(rows), self.clip(rows), rows), single

    def _members(self, rows: Array) -> Array:
        """Whether each entry is one that the space holds, up to rounding."""
        valid = (rows >= self._lowest) & (rows <= self._highest)
        return valid & (rows == np.rint(rows)) if self.integer else valid

    def _shaped(self, value: Any, name: str) -> tuple[Array, bool]:
        if self.nested and is_packed(self.space, value):
            value = flattened(self.space, value, name)
        array = checks.floats(name, value)
        single = array.ndim == 0 or (array.shape == (self.size,) and not self.scalar)
        flat = self.size == 1 and array.ndim <= 1
        if not (flat or (array.ndim in (1, 2) and array.shape[-1] == self.size)):
            raise ValueError(
                f"{name} has shape {array.shape}; pass {self.size} number(s), as in {self.space}"
            )
        return array.reshape(-1, self.size), single

    def parse_exactly(self, value: Any, count: int, name: str | None = None) -> Array:
        rows, _ = self.parse(value, name)
        if len(rows) != count:
            raise ValueError(
                f"{name or self.name} has shape {np.shape(value)}; pass {count} member(s) of "
                f"{self.space}"
            )
        return rows

    def clip(self, rows: Array) -> Array:
        return np.minimum(np.maximum(rows, self.low), self.high)

    def held(self, rows: Array) -> Array:
        """The nearest members, in full precision."""
        return np.rint(self.clip(rows)) if self.integer else self.clip(rows)

    def spread_of(self, rows: Array, floor: float) -> Array:
        """Each entry's deviation over these rows, as a unit that does not depend on where zero is.

        An entry that hardly varies may yet come to. So its unit is raised towards `floor` times
        its distance from the nearer limit, though to no more than twice a deviation that it has.
        """
        mean, deviation = rows.mean(axis=0), rows.std(axis=0)
        room = floor * np.minimum(mean - self.low, self.high - mean)
        varies = np.ptp(rows, axis=0) > 0
        room = np.where(varies, np.minimum(room, 2 * deviation), np.where(room < _FAR, room, 0.0))
        return np.maximum(deviation * varies, room)

    def holds(self, rows: Array) -> bool:
        """Whether all the rows are members of the space, up to rounding."""
        return bool(self._members(rows).all())

    def emit(self, rows: Array) -> Any:
        """A batch in the space's own type and shape."""
        if self.nested:
            return packed(self.space, rows)
        return (rows[:, 0] if self.scalar else rows).astype(self.space.dtype)

    def require_bounded(self) -> None:
        if not self.bounded:
            raise ValueError(
                f"The {self.name} space {self.space} is unbounded, so it cannot be sampled. "
                "Give it finite bounds or, for states, override the model's states_at."
            )

    def from_unit(self, unit: Array) -> Array:
        """Map the unit cube onto the space, so that uniform points stay uniform."""
        self.require_bounded()
        if self.integer:
            return np.minimum(self.low + np.floor(unit * (self.high - self.low + 1)), self.high)
        return self.low + unit * (self.high - self.low)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.from_unit(rng.random((count, self.size)))

    @cached_property
    def count(self) -> float:
        """The number of members, infinite for a continuous space."""
        return self.whole_count if self.integer else np.inf

    @property
    def whole_count(self) -> float:
        """The number of members whose entries are all whole."""
        return math.prod((np.floor(self.high) - np.ceil(self.low) + 1).tolist())

    def whole_numbers(self) -> Array:
        low = np.ceil(self.low)
        offsets = np.indices((np.floor(self.high) - low + 1).astype(int))
        return np.ascontiguousarray(offsets.reshape(self.size, -1).T + low)

    def index(self, rows: Array) -> Array:
        """Each member's position in the full `grid` of a discrete space."""
        shape = tuple((self.high - self.low + 1).astype(int))
        return np.asarray(
            np.ravel_multi_index(tuple(np.rint(rows - self.low).astype(int).T), shape)
        )

    def grid(self, budget: int) -> Array:
        """About `budget` evenly spread members, or all of them if there are no more."""
        if self.count <= budget:
            return self.whole_numbers()
        if self.size > _MAX_GRID_ENTRIES:
            return self.spread(min(budget, 2**_MAX_GRID_ENTRIES))
        axes = np.linspace(self.low, self.high, max(2, round(budget ** (1 / self.size)))).T
        rows = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.size)
        return np.unique(self.nearest(rows), axis=0)

    def spread(self, count: int) -> Array:
        """The lowest, middle and highest member, and Sobol points to make about `count` in all."""
        diagonal = np.outer([0.0, 0.5, 1.0], np.ones(self.size))
        unit = np.vstack([diagonal, even_points(count - 3, self.size)])
        return np.unique(self.nearest(self.from_unit(unit)), axis=0)

    def nearest(self, rows: Array) -> Array:
        """The nearest members, rounded as the space's type rounds them."""
        rows = self.clip(rows)
        if self.integer:
            return np.rint(rows)
        return rows if self.nested else rows.astype(self.space.dtype).astype(float)


def _entry_of(name: str, rows: Array, row: int, entry: int) -> str:
    return (
        f"{name} entry {entry}{'' if len(rows) == 1 else f' of row {row}'} is {rows[row, entry]:g}"
    )


def widened(space: spaces.Space[Any], rows: Array, margin: float = 0.0) -> spaces.Space[Any]:
    """A space of the same structure that holds these rows too, or `space` itself if that does.

    A limit that some row passes moves beyond the rows, by `margin` times their range.
    """
    own = SpaceRows(space, "observation", nested=True)
    if own.holds(rows):
        return space
    if isinstance(space, spaces.Tuple | spaces.Dict):
        parts = [
            (key, widened(part, columns, margin)) for key, part, columns in _split(space, rows)
        ]
        return (
            spaces.Dict(parts)
            if isinstance(space, spaces.Dict)
            else spaces.Tuple(dict(parts).values())
        )
    least, most, room = rows.min(axis=0), rows.max(axis=0), np.ceil(margin * np.ptp(rows, axis=0))
    low = np.where(least < own.low, np.floor(least) - room, own.low).reshape(space.shape)
    high = np.where(most > own.high, np.ceil(most) + room, own.high).reshape(space.shape)
    if not (own.integer and (rows == np.rint(rows)).all()):
        kind = np.float32 if space.dtype == np.float32 else np.float64
        return spaces.Box(low.astype(kind), high.astype(kind), dtype=kind)
    if isinstance(space, spaces.Discrete):
        return spaces.Discrete(int(high - low) + 1, start=int(low))
    if isinstance(space, spaces.MultiDiscrete):
        return spaces.MultiDiscrete(high - low + 1, start=low)
    return spaces.Box(
        low.clip(-_FAR).astype(int), high.clip(None, _FAR).astype(int), dtype=np.int64
    )


def _limits(space: spaces.Space[Any]) -> Array | None:
    """A row of lowest values and a row of highest ones, or None for a space of another kind."""
    low: Any
    high: Any
    if isinstance(space, spaces.Box):
        low, high = space.low, space.high
    elif isinstance(space, spaces.Discrete):
        low, high = space.start, space.start + space.n - 1
    elif isinstance(space, spaces.MultiDiscrete):
        low, high = space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        low, high = np.zeros(space.shape), np.ones(space.shape)
    else:
        return None
    return np.array([np.ravel(low), np.ravel(high)], dtype=float)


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
    batch = {key: packed(part, columns) for key, part, columns in _split(space, rows)}
    return batch if isinstance(space, spaces.Dict) else tuple(batch.values())


def _split(
    space: spaces.Tuple | spaces.Dict, rows: Array
) -> Iterator[tuple[Any, spaces.Space[Any], Array]]:
    """Each part's key, its space, and its columns of the rows."""
    start = 0
    for key, part in _parts(space):
        end = start + sum(math.prod(leaf.shape or ()) for leaf in leaves(part))
        yield key, part, rows[:, start:end]
        start = end


def _parts(space: spaces.Tuple | spaces.Dict) -> list[tuple[Any, spaces.Space[Any]]]:
    return list(space.items() if isinstance(space, spaces.Dict) else enumerate(space))
