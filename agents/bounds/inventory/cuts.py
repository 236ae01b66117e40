"""A bounded stock of cuts, and backups from it."""

from typing import NamedTuple

import numpy as np

from falp.agents.bounds.inventory.backup import back_up
from falp.agents.bounds.inventory.relaxation import Relaxation
from falp.agents.common.cores import shared
from falp.envs.core.checks import Array

_BANDS = 80  # of first slopes. Only the highest cut of each enters an envelope.
# 0 would give the bands equal numbers of cuts, and 1 equal ranges of slopes, which is 2% looser.
_BY_SLOPE = 0.6
_PIECE = 64  # states given to a thread at once
_MEMORY, _NEW_USAGE = 0.8, 5.0  # what a round leaves of a cut's usage, and what a new cut has


class Backups(NamedTuple):
    """A row for each state."""

    cuts: Array
    orders: Array
    ranges: Array  # to which the net stock is held after demand


class Cuts:
    """Linear forms in (stock entries, 1) below one day's optimal cost, by rising first slope."""

    def __init__(self, size: int) -> None:
        self.rows, self.usage = np.zeros((1, size + 1)), np.ones(1)  # no cost is negative

    def add(self, new: Array, capacity: int) -> None:
        """Past `capacity`, the least used are dropped."""
        rows = np.vstack([self.rows, new])
        usage = np.append(_MEMORY * self.usage, np.full(len(new), _NEW_USAGE))
        kept = np.argsort(-usage, kind="stable")[:capacity]
        kept = kept[np.argsort(rows[kept, 0], kind="stable")]
        self.rows, self.usage = rows[kept], usage[kept]

    def back_up(
        self, terms: Relaxation, states: Array, guesses: Array, tolerance: float
    ) -> Backups:
        """From states of the day before. The search for each order starts at its guess."""
        table = terms.discount * self.rows.T
        table[-1] -= np.median(table[-1])
        # Single precision is enough to choose cuts, since any choice is valid.
        choices = self.rows, np.ascontiguousarray(table, np.float32), self._band_edges()

        def solve(first: int) -> tuple[Array, ...]:
            some = slice(first, first + _PIECE)
            return back_up(terms, *choices, states[some], guesses[some], tolerance)

        *parts, usages = zip(*shared(solve, range(0, len(states), _PIECE)), strict=True)
        self.usage = self.usage + sum(usages)
        return Backups(*map(np.concatenate, parts))

    def _band_edges(self) -> Array:
        along = np.append(0, np.cumsum(np.diff(self.rows[:, 0]) ** _BY_SLOPE))
        edges = np.searchsorted(along, np.linspace(0, along[-1], _BANDS, endpoint=False))
        return np.unique(np.append(edges, len(self.rows)))
