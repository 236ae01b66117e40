"""The arrays of a saved file. Small ones are joined, since each member of an `.npz` is slow."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from falp.envs.core import Array

# An array with at most this many entries is joined with others.
_SMALL = 4096

# For each joined member, a layout gives the name and shape of each of its arrays.
Layout = dict[str, list[Any]]


class NamedArrays:
    """It gives each array one name, however often that array is met."""

    def __init__(self) -> None:
        self._arrays: dict[str, Array] = {}
        self._names: dict[int, str] = {}

    def name_of(self, array: Array) -> str:
        name = self._names.setdefault(id(array), f"a{len(self._names)}")
        # Holding the array also keeps its id from passing to another one.
        self._arrays[name] = array
        return name

    def packed(self) -> tuple[dict[str, Array], Layout]:
        """The members of the file, and the layout that `unpacked` needs."""
        members = {}
        small = defaultdict[np.dtype[Any], dict[str, Array]](dict)
        for name, array in self._arrays.items():
            # Joining would reorder any other array, which could change how its sums round.
            if array.size <= _SMALL and array.flags.c_contiguous:
                small[array.dtype][name] = array
            else:
                members[name] = array
        layout: Layout = {}
        for number, arrays in enumerate(small.values()):
            members[f"joined{number}"] = np.concatenate(list(arrays.values()), axis=None)
            layout[f"joined{number}"] = [(name, array.shape) for name, array in arrays.items()]
        return members, layout


def unpacked(members: dict[str, Array], layout: Layout) -> dict[str, Array]:
    arrays = dict(members)
    for member, contents in layout.items():
        joined = arrays.pop(member)
        start = 0
        for name, shape in contents:
            end = start + math.prod(shape)
            arrays[name] = joined[start:end].reshape(shape).copy()
            start = end
    return arrays
