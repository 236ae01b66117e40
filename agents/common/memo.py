"""Remember a function's results at states that come up again, as whole-number ones do."""

import threading
from collections.abc import Callable

import numpy as np

from falp.agents.common.state_index import StateIndex
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem
from falp.envs.core.spaces import SpaceRows

_MAX_STATES = 2_000_000
_TRIAL_ROWS = 500_000
_LEAST_REPEATS = 0.3  # below this share of repeats, looking up costs more than it saves


class Memo:
    """`function`, computed once for each distinct state for as long as that pays."""

    def __init__(self, function: Callable[[Array], Array], space: SpaceRows) -> None:
        self._function, self._space, self._lock = function, space, threading.Lock()
        self._index: StateIndex | None = StateIndex(space, rounded=False)
        self._results: Array = np.empty(0)
        self._asked = 0

    def __call__(self, states: Array) -> Array:
        with self._lock:
            index = self._index
            if index is not None and len(states):
                self._index = None  # until the results are in, in case the function raises
                results = self._looked_up(index, states)
                self._index = index if self._pays(index) else None
                return results
        return self._function(states)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Memo, (self._function, self._space)

    def _looked_up(self, index: StateIndex, states: Array) -> Array:
        known, numbers = len(index), index.add(states)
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
