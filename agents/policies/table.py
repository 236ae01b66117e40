"""A policy with a value and an action for each state of a list."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from falp.agents.core.state_index import ABSENT, StateIndex
from falp.agents.policies.bellman import Bellman
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.utils import notices


class UnlistedStateWarning(RuntimeWarning):
    """A table was asked about a state that it was not solved for."""


@saved("table-policy")
@dataclass(frozen=True, eq=False)
class TablePolicy:
    """At any other state it warns, and looks one step ahead on the nearest listed states' values.

    Actions are stored and not derived from the values. With no discount, an action that goes round
    in a circle can score as well as the one that leads to the end.
    """

    problem: Problem
    states: Array
    values: Array
    # Each state's action is given by its position in `actions`.
    choices: Array
    actions: Array
    # If the goal is the long-run mean reward, this is that mean, and `values` are relative ones.
    gain: float | None = None

    def value(self, states: Array) -> Array:
        self._warn_of_unlisted(states)
        return self._nearest_value(states)

    def scores(self, states: Array) -> Array:
        self._warn_of_unlisted(states)
        return self._bellman.scores(states) - (self.gain or 0.0)

    def decide(self, states: Array) -> Array:
        numbers = self._index.find(states)
        actions = self.actions[self.choices[numbers]]
        if (absent := numbers == ABSENT).any():
            actions[absent] = self.actions[self.scores(states[absent]).argmax(axis=1)]
        return actions

    def lists(self, states: Array) -> Array:
        """Whether each state was solved for."""
        return np.asarray(self._index.find(states) != ABSENT)

    def _nearest_value(self, states: Array) -> Array:
        numbers = self._index.find(states)
        if (absent := numbers == ABSENT).any():
            numbers[absent] = self._tree.query(states[absent] * self._scales)[1]
        return self.values[numbers]

    def _warn_of_unlisted(self, states: Array) -> None:
        if not self.lists(states).all():
            notices.warn(
                "This state cannot be reached from the start, so it was not solved for, and the "
                "answer rests on the nearest states that were. For an exact one, start there.",
                UnlistedStateWarning,
                stacklevel=2,
            )

    @cached_property
    def _bellman(self) -> Bellman:
        exact = self.problem.finite.expectation if self.problem.finite else None
        problem = self.problem if self.gain is None else replace(self.problem, discount=1.0)
        return Bellman(problem, self._nearest_value, self.actions, exact)

    @cached_property
    def _index(self) -> StateIndex:
        index = StateIndex(self.problem.state_rows)
        index.add(self.states)
        return index

    @cached_property
    def _scales(self) -> Array:
        spread = self.states.std(axis=0)
        scales = 1 / np.where(spread > 0, spread, 1.0)
        if self.problem.horizon is not None:
            # This makes the nearest state one of the same date, if there is one.
            scales[-1] = 1e3
        return scales

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.states * self._scales)
