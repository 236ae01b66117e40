"""Value functions: callables from rows of states to discounted returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from falp.agents.features.basis import Basis
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem


@saved("linear-value")
@dataclass(frozen=True, eq=False)
class LinearValue:
    """A weighted sum of features, with a row of weights for each date, or one row for all."""

    basis: Basis
    weights: Array

    def __post_init__(self) -> None:
        self.weights.flags.writeable = False  # policies keep tables that are derived from them

    @classmethod
    def by_date(cls, values: Sequence["LinearValue"]) -> "LinearValue":
        """One function from those of single dates, which share a basis."""
        return cls(values[0].basis, np.vstack([value.weights for value in values]))

    def __call__(self, states: Array) -> Array:
        problem = self.basis.problem
        dates = np.minimum(problem.dates_of(states), len(self.weights) - 1)
        if len(dates) and (dates == dates[0]).all():
            if not (weights := self.weights[dates[0]]).any():  # nothing follows a last date
                return np.zeros(len(states))
            values = self.basis.combine(states, weights)
        else:
            values = np.empty(len(states))
            for date in np.unique(dates):
                at = dates == date
                values[at] = self.basis.combine(states[at], self.weights[date])
        values[problem.model.is_terminal(states)] = 0.0
        return values


@saved("value-table")
@dataclass(frozen=True, eq=False)
class ValueTable:
    """A value for each member of a discrete space, as exact agents of format version 1 hold."""

    problem: Problem
    values: Array

    def __call__(self, states: Array) -> Array:
        return self.values[self.problem.state_rows.index(states)]


@saved("zero-value")
@dataclass(frozen=True)
class ZeroValue:
    """Stands in for a value function that has not been fitted."""

    def __call__(self, states: Array) -> Array:
        return np.zeros(len(states))
