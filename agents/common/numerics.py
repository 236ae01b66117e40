"""Array helpers for the hot loops."""

from collections.abc import Callable

import numpy as np

from falp.agents.common.cores import shared
from falp.envs.core import deadline
from falp.envs.core.checks import Array

CHUNK_FLOATS = 131_072  # stays in cache, yet takes long enough to be worth a thread
_BLOCK_ROWS = 2048


def in_chunks(
    function: Callable[..., Array], size: int, *arrays: Array, pure: bool = False
) -> Array:
    """`function(*arrays)`, computed `size` rows at a time to bound its temporaries.

    A `pure` function runs none of the user's code, so several threads may call it at once.
    """
    deadline.check()
    size, count = max(size, 1), len(arrays[0])
    if count <= size:
        return function(*arrays)
    first = function(*(array[: 1 if pure else size] for array in arrays))
    result = np.empty((count, *first.shape[1:]), dtype=first.dtype)

    def fill(start: int) -> None:
        result[start : start + size] = function(*(array[start : start + size] for array in arrays))

    if pure:
        shared(fill, range(0, count, size))
    else:
        result[:size] = first
        for start in range(size, count, size):
            deadline.check()
            fill(start)
    return result


def mean_products(left: Array, right: Array) -> Array:
    """`left.T @ right`, divided by the number of rows."""
    blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(left), _BLOCK_ROWS)]
    return sum(shared(lambda rows: left[rows].T @ right[rows], blocks)) / len(left)  # type: ignore[return-value]


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
