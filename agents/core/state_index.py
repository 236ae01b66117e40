"""Numbers for distinct states, and a memo of a function's results at those that come up again."""

import threading
from collections.abc import Callable

import numpy as np

from falp.envs.core import Array, Problem, SpaceRows
from falp.utils.compiler import compiled

ABSENT = -1
# A memo is given up once it holds this many states, to limit its memory.
_MAX_STATES = 2_000_000
# A box of whole numbers with at most this many states is indexed by position, with no hashing.
_MAX_PLACES = 10_000_000
# A memo is tried on this many rows before its share of repeats is judged.
_TRIAL_ROWS = 500_000
# Below this share of repeats, looking states up costs more than it saves.
_LEAST_REPEATS = 0.3


class StateIndex:
    """A hash table that numbers distinct states in their order of arrival.

    If `rounded`, states that give the same observation count as one.
    """

    def __init__(self, space: SpaceRows, rounded: bool = True) -> None:
        self._space = space
        self._rounded = rounded and not space.integer
        self._count = 0
        self._states = np.empty((0, space.size))
        self._keys = np.empty((0, space.size), dtype=np.uint64)
        self._slots = np.full(2, ABSENT, dtype=np.int32)
        # In a modest box of whole numbers, a state's place in the box is a code that nothing else
        # shares. Neighbours then lie together in memory, which is several times quicker.
        self._places = np.empty(0)
        if rounded and space.count <= _MAX_PLACES:
            sizes = space.high - space.low + 1
            self._places = sizes.prod() / sizes.cumprod()

    def __len__(self) -> int:
        return self._count

    @property
    def states(self) -> Array:
        return self._states[: self._count]

    def add(self, states: Array, skip: Array | None = None) -> Array:
        """Return each state's number, adding those that are new. Rows to `skip` get `ABSENT`."""
        self._reserve(self._count + len(states))
        known = self._count
        numbers = np.empty(len(states), dtype=np.int32)
        skip = np.zeros(len(states), dtype=bool) if skip is None else skip
        self._count = self._number(states, skip, True, numbers)
        if self._count > known:
            new = numbers >= known
            self._states[numbers[new]] = states[new]
        return numbers

    def find(self, states: Array) -> Array:
        """Each state's number, or `ABSENT`."""
        numbers, skip = np.empty(len(states), dtype=np.int32), np.zeros(len(states), dtype=bool)
        self._number(states, skip, False, numbers)
        return numbers

    def _number(self, states: Array, skip: Array, insert: bool, numbers: Array) -> int:
        keys = self._key(states)
        return _probe(
            keys, self._places, skip, self._slots, self._keys, self._count, insert, numbers
        )

    def _key(self, states: Array) -> Array:
        space = self._space
        if self._rounded:
            # A sum that should cancel can leave a rounding error, which must count as zero.
            tiny = 1e-12 * np.minimum(space.high - space.low, 1.0)
            states = np.where(np.abs(states) < tiny, 0.0, states).astype(space.space.dtype)
        # Adding zero turns -0.0 into 0.0, whose bits differ.
        return np.add(states, 0.0, dtype=float, order="C").view(np.uint64)

    def _reserve(self, count: int) -> None:
        if count <= len(self._states):
            return
        capacity = 1 << (count - 1).bit_length()
        known = self.states
        self._states = np.empty((capacity, self._space.size))
        self._keys = np.empty(self._states.shape, dtype=np.uint64)
        box = 1 << int(self._space.count).bit_length() if len(self._places) else 0
        slots = max(2 * capacity, box)
        self._slots = np.full(slots, ABSENT, dtype=np.int32)
        self._count = 0
        self.add(known)


@compiled
def _probe(
    rows: Array,
    places: Array,
    skip: Array,
    slots: Array,
    keys: Array,
    count: int,
    insert: bool,
    numbers: Array,
) -> int:
    """Look rows up by open addressing, fill in `numbers`, and return the new count of keys."""
    mask = np.uint64(len(slots) - 1)
    width = rows.shape[1]
    entries = rows.view(np.float64)
    for row in range(len(rows)):
        numbers[row] = ABSENT
        if skip[row]:
            continue
        code = np.uint64(0)
        place = 0.0
        for entry in range(len(places)):
            place += entries[row, entry] * places[entry]
        for entry in range(width - len(places)):
            code ^= rows[row, entry]
            code = (code ^ (code >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        slot = ((code >> np.uint64(32)) + np.uint64(np.int64(place))) & mask
        number = slots[slot]
        while number != ABSENT:
            same = True
            for entry in range(width):
                same &= keys[number, entry] == rows[row, entry]
            if same:
                break
            slot = (slot + np.uint64(1)) & mask
            number = slots[slot]
        if number == ABSENT and insert:
            for entry in range(width):
                keys[count, entry] = rows[row, entry]
            slots[slot] = count
            number = slots[slot]
            count += 1
        numbers[row] = number
    return count


class Memo:
    """`function`, computed once for each distinct state for as long as that pays."""

    def __init__(self, function: Callable[[Array], Array], space: SpaceRows) -> None:
        self._function = function
        self._space = space
        self._lock = threading.Lock()
        self._index: StateIndex | None = StateIndex(space, rounded=False)
        self._results: Array = np.empty(0)
        self._asked = 0

    def __call__(self, states: Array) -> Array:
        with self._lock:
            index = self._index
            if index is not None and len(states):
                # The index is set aside until the results are in, in case the function raises.
                self._index = None
                results = self._looked_up(index, states)
                self._index = index if self._pays(index) else None
                return results
        return self._function(states)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Memo, (self._function, self._space)

    def _looked_up(self, index: StateIndex, states: Array) -> Array:
        known = len(index)
        numbers = index.add(states)
        if len(index) > known:
            new = self._function(index.states[known:])
            if len(index) > len(self._results):
                grown = np.empty((2 * len(index), *new.shape[1:]), new.dtype)
                if known:
                    grown[:known] = self._results[:known]
                self._results = grown
            self._results[known : len(index)] = new
        self._asked += len(states)
        return self._results[numbers]

    def _pays(self, index: StateIndex) -> bool:
        repeats = 1 - len(index) / self._asked
        return len(index) < _MAX_STATES and (self._asked < _TRIAL_ROWS or repeats > _LEAST_REPEATS)


def remembered(function: Callable[[Array], Array], problem: Problem) -> Callable[[Array], Array]:
    """`function`, with a memo if the model's states are likely to repeat."""
    return (
        Memo(function, problem.state_rows)
        if problem.states_repeat and problem.noise_dim
        else function
    )
