"""A random stream for each copy of a vector environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.points import uniforms


class Streams:
    """Each gives the numbers that a single environment would draw, in the same order.

    Noise is drawn ahead in blocks, so that a step needs no Python loop. A copy that needs its
    generator for a random start first winds it back to the last number that it used.
    """

    def __init__(self, count: int, width: int) -> None:
        self._length = int(np.clip(4_000_000 // (count * max(width, 1)), 4, 256))
        self._rngs: dict[int, np.random.Generator] = {}
        self._marks: dict[int, Mapping[str, Any]] = {}  # each generator's state before its block
        self._blocks = np.empty((count, self._length, width))
        self._used = np.full(count, self._length)

    def seed(self, copy: int, seed: int | None) -> None:
        """None keeps the stream that the copy has."""
        if seed is not None or copy not in self._rngs:
            self._rngs[copy], self._used[copy] = np.random.default_rng(seed), self._length

    def uniform(self, copies: Array) -> Array:
        """The next row of each of these copies."""
        for copy in copies[self._used[copies] == self._length].tolist():
            rng = self._rngs[copy]
            self._marks[copy], self._used[copy] = rng.bit_generator.state, 0
            self._blocks[copy] = uniforms(rng, self._blocks.shape[1:])
        rows = self._blocks[copies, self._used[copies]]
        self._used[copies] += 1
        return rows

    def generator(self, copy: int) -> np.random.Generator:
        rng = self._rngs[copy]
        if self._used[copy] < self._length:
            rng.bit_generator.state = self._marks[copy]
            rng.random(self._blocks[copy, : self._used[copy]].shape)
            self._used[copy] = self._length
        return rng
