"""Numerical helpers: chunks for the hot loops, regression and gradient descent."""

from collections.abc import Callable, Sequence

import numpy as np

from falp.utils import deadline
from falp.utils.checks import Array
from falp.utils.machine import shared

# A chunk of this many floats stays in cache, yet takes long enough to be worth a thread.
CHUNK_FLOATS = 131_072
_BLOCK_ROWS = 2048


class SolverError(RuntimeError):
    """No solver gave an answer that passed the check.

    `fit` raises it only in its first iteration; later it warns and keeps the last complete one.

    Examples:
        >>> issubclass(falp.SolverError, RuntimeError)
        True
    """


def in_chunks(
    function: Callable[..., Array], size: int, *arrays: Array, pure: bool = False
) -> Array:
    """`function(*arrays)`, computed `size` rows at a time to bound its temporaries.

    A `pure` function runs none of the user's code, so several threads may call it at once.
    """
    deadline.check()
    size = max(size, 1)
    count = len(arrays[0])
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


def ridge(features: Array, targets: Array, penalties: Array | Sequence[float]) -> Array:
    """The weights with the least mean squared error, plus a penalty on each one's square."""
    system = mean_products(features, features) + np.diag(penalties)
    return np.linalg.solve(system, mean_products(features, targets))


def orthonormaliser(sample: Array, cutoff: float = 1e-9) -> Array:
    """A matrix that makes `sample`'s columns uncorrelated and of unit size, less null ones."""
    sizes = np.sqrt(np.einsum("ij,ij->j", sample, sample) / len(sample))
    sizes[sizes <= 1e-12 * np.median(sizes)] = np.inf
    scaled = sample / (sizes * np.sqrt(len(sample)))
    if cutoff >= 1e-6:
        # The Gram matrix loses half the digits, but is much faster, and this cutoff allows it.
        squares, vectors = np.linalg.eigh(mean_products(scaled, scaled) * len(scaled))
        singular = np.sqrt(np.maximum(squares, 0.0))
        directions = vectors.T
    else:
        _, singular, directions = np.linalg.svd(np.linalg.qr(scaled, "r"), full_matrices=False)
    kept = singular > cutoff * singular.max()
    return directions[kept].T / singular[kept] / sizes[:, None]


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


class Adam:
    """The optimiser of Kingma and Ba (2015), with weight decay. It moves `weights` in place."""

    def __init__(self, weights: Array, decay: float = 0.0) -> None:
        self._weights = weights
        self._decay = decay
        self._steps = 0
        self._mean, self._square = np.zeros_like(weights), np.zeros_like(weights)

    def descend(self, gradient: Array, step_size: float) -> None:
        self._steps += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.01 * (gradient * gradient - self._square)
        size = np.sqrt(self._square / (1 - 0.99**self._steps)) + 1e-8
        self._weights -= step_size * (self._mean / size + self._decay * self._weights)
