"""Value functions: callables from rows of states to discounted returns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from falp.agents.basis import Basis
from falp.envs.checks import Array
from falp.envs.model import Model

Value = Callable[[Array], Array]


def dates_of(model: Model, states: Array) -> Array:
    """Each state's date, which is 0 throughout for a problem with no horizon."""
    if model.horizon is None:
        return np.zeros(len(states), dtype=int)
    return np.minimum(np.rint(states[:, -1]).astype(int), model.horizon - 1)


@dataclass(eq=False)
class LinearValue:
    """A weighted sum of features, with one row of weights for each date.

    A positive `scale` is the size of a typical value, and allows float32 where that is accurate.
    """

    basis: Basis
    weights: Array
    scale: float = 0.0

    def __call__(self, states: Array) -> Array:
        model = self.basis.model
        dates = dates_of(model, states)
        if len(dates) and (dates == dates[0]).all():
            values = self.basis.combine(states, self.weights[dates[0]], self.scale)
        else:
            values = np.empty((len(states), *self.weights.shape[2:]))
            for date in np.unique(dates):
                at = dates == date
                values[at] = self.basis.combine(states[at], self.weights[date], self.scale)
        values[model.is_terminal(states)] = 0.0
        return values
