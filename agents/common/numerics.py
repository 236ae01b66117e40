"""Array helpers for the hot loops."""

from collections.abc import Callable

import numpy as np

from falp.envs.core.checks import Array

CACHE_FLOATS = 32_768  # a few arrays of this size stay in a core's cache


def in_chunks(function: Callable[..., Array], size: int, *arrays: Array) -> Array:
    """`function(*arrays)`, computed `size` rows at a time to bound its temporaries."""
    size, count = max(size, 1), len(arrays[0])
    first = function(*(array[:size] for array in arrays))
    if count <= size:
        return first
    result = np.empty((count, *first.shape[1:]), dtype=first.dtype)
    result[:size] = first
    for start in range(size, count, size):
        result[start : start + size] = function(*(array[start : start + size] for array in arrays))
    return result


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
