"""Objects as a JSON tree plus arrays. Reading builds only the registered classes.

The tags and each class's field names are the file format: changing one needs a migration.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from gymnasium import spaces

from falp.agents.storage.arrays import NamedArrays
from falp.envs.adapters.simulator import ClassicModel
from falp.envs.adapters.tabular import TableModel, TabularModel
from falp.envs.core import Array, Problem, SpaceRows, describe
from falp.envs.inventory.demand import Demand
from falp.envs.inventory.model import InventoryModel
from falp.envs.option import OptionModel

T = TypeVar("T")

# Models are listed here, since `envs` knows nothing of saving. Other classes use `saved`.
CLASSES: dict[str, type] = {
    "classic-model": ClassicModel,
    "demand": Demand,
    "inventory-model": InventoryModel,
    "option-model": OptionModel,
    "tabular-model": TabularModel,
}
TAGS = {kind: tag for tag, kind in CLASSES.items()} | {TableModel: "tabular-model"}


def saved(tag: str) -> Callable[[type[T]], type[T]]:
    """Let files hold this dataclass, under `tag`."""

    def register(kind: type[T]) -> type[T]:
        assert tag not in CLASSES, f"two classes are saved as {tag!r}"
        CLASSES[tag], TAGS[kind] = kind, tag
        return kind

    return register


def encode(item: Any, arrays: NamedArrays, outside: dict[int, str]) -> Any:
    """`item` as JSON. Arrays go into `arrays`; objects whose id is in `outside` go by name."""
    if id(item) in outside:
        return {"outside": outside[id(item)]}
    if isinstance(item, np.generic):
        return item.item()
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if isinstance(item, np.ndarray):
        return {"array": arrays.name_of(item)}
    if isinstance(item, list):
        return {"list": _encoded_list(item, arrays, outside)}
    if isinstance(item, tuple):
        return {"tuple": [encode(each, arrays, outside) for each in item]}
    if isinstance(item, dict):
        return {"dict": {key: encode(each, arrays, outside) for key, each in item.items()}}
    # Everything in a problem follows from its model, so only that is written.
    if isinstance(item, Problem):
        return {"problem": encode(item.model, arrays, outside)}
    if isinstance(item, spaces.Tuple | spaces.Dict):
        parts = list(item.items()) if isinstance(item, spaces.Dict) else tuple(item)
        return {"nested space": encode(parts, arrays, outside)}
    if isinstance(item, spaces.Space):
        shape = -1 if isinstance(item, spaces.Discrete) else item.shape or ()
        rows = SpaceRows(item, "saved", nested=True)
        limits = encode([rows.low.reshape(shape), rows.high.reshape(shape)], arrays, outside)
        return {"space": type(item).__name__, "limits": limits, "dtype": np.dtype(item.dtype).name}
    if type(item) not in TAGS:
        raise ValueError(
            f"A {type(item).__name__} cannot be saved, because loading runs no code from a file; "
            "use pickle for it"
        )
    return {"class": TAGS[type(item)], "fields": encode(_fields(item), arrays, outside)}


def _encoded_list(items: list[Any], arrays: NamedArrays, outside: dict[int, str]) -> list[Any]:
    """An object that is repeated is written once, and is one object again after loading."""
    encoded = list[Any]()
    places = dict[int, int]()
    for place, item in enumerate(items):
        first = places.setdefault(id(item), place) if type(item) in TAGS else place
        encoded.append(encode(item, arrays, outside) if first == place else {"repeat": first})
    return encoded


def _decoded_list(trees: list[Any], arrays: dict[str, Array], outside: dict[str, Any]) -> list[Any]:
    items: list[Any] = []
    for tree in trees:
        repeated = isinstance(tree, dict) and "repeat" in tree
        items.append(items[tree["repeat"]] if repeated else decode(tree, arrays, outside))
    return items


def decode(tree: Any, arrays: dict[str, Array], outside: dict[str, Any]) -> Any:
    match tree:
        case {"outside": name}:
            return outside[name]
        case {"problem": {"outside": _}}:
            return outside["problem"]
        case {"problem": model}:
            return describe(decode(model, arrays, outside))
        case {"array": name}:
            return arrays[name]
        case {"list": items}:
            return _decoded_list(items, arrays, outside)
        case {"tuple": items}:
            return tuple(decode(each, arrays, outside) for each in items)
        case {"dict": items}:
            return {key: decode(each, arrays, outside) for key, each in items.items()}
        case {"space": kind, "limits": limits, "dtype": dtype}:
            return _space(kind, *(_cast(edge, dtype) for edge in decode(limits, arrays, outside)))
        case {"nested space": encoded}:
            parts = decode(encoded, arrays, outside)
            return spaces.Tuple(parts) if isinstance(parts, tuple) else spaces.Dict(parts)
        case {"class": tag, "fields": fields}:
            return CLASSES[tag](**decode(fields, arrays, outside))
    return tree


def _cast(limits: Array, dtype: str) -> Array:
    """As a float, the largest 64-bit integer rounds up to one that would overflow."""
    if np.dtype(dtype).kind not in "iu":
        return limits.astype(dtype)
    most = np.iinfo(dtype).max
    return np.array([min(int(edge), most) for edge in limits.flat], dtype).reshape(limits.shape)


def _space(kind: str, low: Array, high: Array) -> spaces.Space[Any]:
    if kind == "Discrete":
        # Older versions of Gymnasium have no other type, and no argument for one.
        typed: dict[str, Any] = {} if low.dtype == np.int64 else {"dtype": low.dtype}
        return spaces.Discrete(int(high[0]) - int(low[0]) + 1, start=int(low[0]), **typed)
    if kind == "MultiBinary":
        return spaces.MultiBinary(len(low) if low.ndim == 1 else low.shape)
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(high - low + 1, low.dtype.type, start=low)
    return spaces.Box(low, high, dtype=low.dtype.type)


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, ClassicModel | InventoryModel):
        return item.parameters()
    return {
        field.name: getattr(item, field.name) for field in dataclasses.fields(item) if field.init
    }
