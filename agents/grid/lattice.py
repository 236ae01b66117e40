"""A rectangular lattice of states, and linear interpolation between its nodes.

Each cell is cut into simplices by Kuhn's triangulation (see Munos and Moore, 2002). Sort a point's
fractional positions in its cell from the largest down. The simplex that holds it then starts at the
cell's lowest corner, and moves up one axis at a time in that order. The weights of those corners
are the differences between successive fractions. So a point needs at most d + 1 of the 2^d corners,
and an entry that lies on a node needs no further one. A point beyond the lattice is moved onto it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falp.agents.storage.archive import saved
from falp.envs.core import Array
from falp.utils.compiler import compiled, helper


@saved("lattice")
@dataclass(frozen=True, eq=False)
class Lattice:
    """Every combination of the nodes of its `axes`, numbered with the last axis running fastest."""

    axes: list[Array]

    def __len__(self) -> int:
        return math.prod(map(len, self.axes))

    def nodes(self) -> Array:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(len(self), -1)

    @cached_property
    def edges(self) -> Array:
        """A row with the lowest node of each axis, and a row with the highest."""
        return np.array([axis[[0, -1]] for axis in self.axes]).T.copy()

    def beyond(self, states: Array) -> Array:
        """The numbers of the states that lie outside the lattice."""
        return _outside(np.ascontiguousarray(states, float), *self.edges)

    def corners(self, states: Array) -> tuple[Array, Array]:
        """For each state, a row of nodes and a row of their weights, which may end in zeros."""
        nodes = np.empty((len(states), len(self.axes) + 1), dtype=np.int32)
        weights = np.empty(nodes.shape)
        _find_corners(*self._flat, np.ascontiguousarray(states, float), nodes, weights)
        return nodes, weights

    def interpolated(self, values: Array, states: Array) -> Array:
        results = np.empty(len(states))
        _interpolate(*self._flat, values, np.ascontiguousarray(states, float), results)
        return results

    def spread(self, states: Array, chances: Array, nodes: Array, merged: Array) -> Array:
        """Turn each pair's outcomes into chances of nodes, as rows of a sparse table.

        `states` has the shape (pairs, outcomes, entries), and `chances` that of the first two. The
        rows fill `nodes` and `merged` from the front, and the result is each one's length.
        """
        counts = np.empty(len(states), dtype=np.int32)
        arrays = np.ascontiguousarray(states, float), np.ascontiguousarray(chances, float)
        _spread(*self._flat, *arrays, self._places, counts, nodes, merged)
        return counts

    @cached_property
    def _flat(self) -> tuple[Array, Array, Array]:
        """All the axes in one array, where each begins there, and each one's stride."""
        sizes = np.array([len(axis) for axis in self.axes])
        return np.concatenate(self.axes), np.append(0, sizes.cumsum()), len(self) // sizes.cumprod()

    @cached_property
    def _places(self) -> Array:
        """Working space for `spread`: where the present pair lists each node, or -1."""
        return np.full(len(self), -1, dtype=np.int32)


@helper
def _simplex(
    ticks: Array,
    starts: Array,
    strides: Array,
    state: Array,
    cells: Array,
    nodes: Array,
    weights: Array,
) -> int:
    """Fill in the corners around one state, and return how many there are.

    `cells` has the cell of the state before, for each axis. It is often right again.
    """
    lowest, count = 0, 0
    for axis in range(len(strides)):
        first = starts[axis]
        last = starts[axis + 1] - 1
        cell = cells[axis]
        entry = min(max(state[axis], ticks[first]), ticks[last])
        if entry == ticks[last]:
            lowest += (last - first) * strides[axis]
            continue
        if not ticks[cell] <= entry < ticks[cell + 1]:
            cell = first
            width = last - first
            while width > 1:
                half = width // 2
                cell += half * (ticks[cell + half] <= entry)
                width -= half
            cells[axis] = cell
        lowest += (cell - first) * strides[axis]
        fraction = (entry - ticks[cell]) / (ticks[cell + 1] - ticks[cell])
        if fraction > 0:
            # For now the two arrays hold strides and fractions, which an insertion keeps sorted.
            count += 1
            place = count
            while place > 1 and weights[place - 1] < fraction:
                nodes[place], weights[place] = nodes[place - 1], weights[place - 1]
                place -= 1
            nodes[place] = strides[axis]
            weights[place] = fraction
    nodes[0] = lowest
    weights[0] = 1.0
    for corner in range(count):
        nodes[corner + 1] += nodes[corner]
        weights[corner] -= weights[corner + 1]
    return count + 1


@compiled
def _outside(states: Array, low: Array, high: Array) -> Array:
    rows = np.empty(len(states), dtype=np.int64)
    count = 0
    for row in range(len(states)):
        outside = False
        for axis in range(len(low)):
            outside |= (states[row, axis] < low[axis]) | (states[row, axis] > high[axis])
        rows[count] = row
        count += outside
    return rows[:count]


@compiled
def _find_corners(
    ticks: Array, starts: Array, strides: Array, states: Array, nodes: Array, weights: Array
) -> None:
    cells = starts[:-1].copy()
    for row in range(len(states)):
        count = _simplex(ticks, starts, strides, states[row], cells, nodes[row], weights[row])
        nodes[row, count:] = nodes[row, 0]
        weights[row, count:] = 0.0


@compiled
def _interpolate(
    ticks: Array, starts: Array, strides: Array, values: Array, states: Array, results: Array
) -> None:
    cells = starts[:-1].copy()
    nodes, weights = np.empty(len(starts), dtype=np.int32), np.empty(len(starts))
    for row in range(len(states)):
        total = 0.0
        for corner in range(_simplex(ticks, starts, strides, states[row], cells, nodes, weights)):
            total += weights[corner] * values[nodes[corner]]
        results[row] = total


@compiled
def _spread(
    ticks: Array,
    starts: Array,
    strides: Array,
    states: Array,
    chances: Array,
    places: Array,
    counts: Array,
    targets: Array,
    merged: Array,
) -> None:
    cells = starts[:-1].copy()
    used = 0
    nodes, weights = np.empty(len(starts), dtype=np.int32), np.empty(len(starts))
    for pair in range(len(states)):
        first = used
        for case in range(states.shape[1]):
            if chances[pair, case] == 0:
                continue
            state = states[pair, case]
            for corner in range(_simplex(ticks, starts, strides, state, cells, nodes, weights)):
                node = nodes[corner]
                if places[node] < 0:
                    places[node] = used
                    targets[used] = node
                    merged[used] = 0.0
                    used += 1
                merged[places[node]] += chances[pair, case] * weights[corner]
        counts[pair] = used - first
        for place in range(first, used):
            places[targets[place]] = -1
