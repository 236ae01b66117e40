"""The constraints of a tall LP, held in memory up to a budget and streamed beyond it."""

from collections.abc import Callable

import numpy as np

from falp.agents.common.numerics import in_chunks
from falp.envs.core.checks import Array

HELD_BYTES = 1_000_000_000


class Rows:
    """The constraints `build(indices) @ weights >= limits[indices]`."""

    def __init__(self, build: Callable[[Array], Array], limits: Array, columns: int) -> None:
        self.build, self.limits, self.columns = build, limits, columns
        self._count_held = min(len(limits), max(HELD_BYTES // (8 * columns), 1))
        self._held = self._built(np.arange(self._count_held))
        self._promoted = np.empty(0, dtype=int)
        self._promoted_rows = np.empty((0, columns))

    @classmethod
    def of(cls, matrix: Array, limits: Array) -> "Rows":
        return cls(lambda indices: matrix[indices], limits, matrix.shape[1])

    def __len__(self) -> int:
        return len(self.limits)

    @property
    def streamed(self) -> bool:
        return self._count_held < len(self)

    def take(self, indices: Array) -> Array:
        held = indices < self._count_held
        rows = self._held[np.where(held, indices, 0)]
        if not held.all():
            rows[~held] = self._built(indices[~held])
        return rows

    def violations(self, weights: Array, everywhere: bool) -> Array:
        """Each row's shortfall. Unless `everywhere`, rows not in memory get minus infinity."""
        products = np.full(len(self), np.inf)
        products[: self._count_held] = in_chunks(
            lambda rows: rows @ weights, 16_384, self._held, pure=True
        )
        products[self._promoted] = self._promoted_rows @ weights
        if everywhere and self.streamed:
            rest = np.flatnonzero(products == np.inf)
            products[rest] = in_chunks(lambda part: self.build(part) @ weights, 4096, rest)
            self._promote(rest[np.argsort(products[rest] - self.limits[rest])])
        return self.limits - products

    def _promote(self, tightest_first: Array) -> None:
        """Keep the tightest streamed rows, since they are the ones that later rounds violate."""
        self._promoted = np.append(self._promoted, tightest_first[: self._count_held // 8])
        self._promoted = self._promoted[-max(self._count_held // 2, 1) :]
        self._promoted_rows = self._built(self._promoted)

    def _built(self, indices: Array) -> Array:
        return in_chunks(self.build, 2048, indices)
