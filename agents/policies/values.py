"""Value functions, which give each state's discounted return, and their least-squares fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from falp.agents.features.basis import Basis
from falp.agents.features.kernels import HingeKernel
from falp.agents.simulation.states import by_date
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.utils.numerics import in_chunks, mean_products, orthonormaliser, ridge

# Combinations of features that are smaller than this on the states are dropped.
_CUTOFF = 1e-6
# These are a date's least-squares penalties, relative to each feature's variance. The penalty is
# larger if actions move the state, because a lookahead then seeks out the errors between states.
_STOPPING_RIDGE = 1e-6
_DATE_RIDGE = 3e-5
# With no horizon, this penalty keeps faint directions from running wild beyond the states.
_RIDGE = 1e-9


@saved("linear-value")
@dataclass(frozen=True, eq=False)
class LinearValue:
    """A weighted sum of features, with a row of weights for each date or phase, or one for all."""

    basis: Basis
    weights: Array

    def __post_init__(self) -> None:
        self.weights.flags.writeable = False  # Policies keep tables that are derived from them.

    @classmethod
    def by_date(cls, values: Sequence["LinearValue"]) -> "LinearValue":
        """One function from those of single dates, which share a basis."""
        return cls(values[0].basis, np.vstack([value.weights for value in values]))

    def __call__(self, states: Array) -> Array:
        problem = self.basis.problem
        dates = np.minimum(self.basis.coordinates.periods(states), len(self.weights) - 1)
        if len(dates) and (dates == dates[0]).all():
            if not (weights := self.weights[dates[0]]).any():  # Nothing follows a last date.
                return np.zeros(len(states))
            values = self.basis.combine(states, weights)
        else:
            values = np.empty(len(states))
            for date in np.unique(dates):
                at = dates == date
                values[at] = self.basis.combine(states[at], self.weights[date])
        values[problem.model.is_terminal(states)] = 0.0
        return values

    def with_gradients(self, states: Array) -> tuple[Array, Array]:
        """The values, and a row of derivatives for each. The features must be soft hinges."""
        frame, kernel = self.basis.coordinates, self.basis.kernel
        assert isinstance(kernel, HingeKernel)
        points = frame(states)
        found = np.empty((len(states), 1 + frame.size))
        dates = np.minimum(frame.periods(states), len(self.weights) - 1)
        for date in np.unique(dates) if len(self.weights) > 1 else [0]:
            at = dates == date if len(self.weights) > 1 else slice(None)
            weights = self.weights[date]
            found[at] = kernel.sums_and_gradients(points[at], weights[1:], frame.size)
            found[at, 0] += weights[0]
        gradients = np.zeros(states.shape)
        gradients[:, : len(frame.axes)] = found[:, 1:] @ frame.axes.T
        return found[:, 0], gradients / frame.stretch(states) if frame.logged else gradients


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


class PolicyEvaluator:
    """It holds the features at `states`, so that several policies can be evaluated there."""

    def __init__(self, basis: Basis, states: Array, weights: Array | None = None) -> None:
        self.basis, self.states = basis, states
        self._scales = (
            np.ones(len(states)) if weights is None else np.sqrt(weights / weights.mean())
        )
        self._matrix = basis.matrix(states) * self._scales[:, None]
        self._transform = orthonormaliser(self._matrix, _CUTOFF)

    def temporal_difference(self, actions: Array) -> LinearValue:
        """Least-squares temporal differences: the most accurate, if the states are the policy's."""
        rows, rewards = self._equations(actions)
        return self._solved(self._matrix, rows, rewards, _RIDGE)

    def least_residual(self, actions: Array) -> LinearValue:
        """Bellman residual minimisation: stable whatever the states."""
        rows, rewards = self._equations(actions)
        return self._solved(rows, rows, rewards, _RIDGE / self.basis.problem.effective_horizon)

    def _equations(self, actions: Array) -> tuple[Array, Array]:
        problem = self.basis.problem
        rows = self.basis.expected(self.states, actions)
        rows *= -problem.discount * self._scales[:, None]
        rows += self._matrix
        return rows, in_chunks(problem.mean_rewards, 4096, self.states, actions) * self._scales

    def _solved(self, tests: Array, rows: Array, rewards: Array, ridge: float) -> LinearValue:
        transform = self._transform
        system = transform.T @ mean_products(tests, rows) @ transform
        system += ridge * transform[1:].T @ transform[1:]
        solution = np.linalg.solve(system, rewards @ tests @ transform / len(rows))
        return LinearValue(self.basis, (transform @ solution)[None])


def fitted_backwards(
    basis: Basis,
    states: Array,
    targets: Callable[[Array, LinearValue], Array],
    row_scales: Callable[[Array], Array | None] = lambda states: None,
) -> LinearValue:
    """A least-squares fit for each date, last first, to `targets` that rest on the next date's."""
    fits = [nothing := LinearValue(basis, np.zeros((1, basis.size)))]
    penalty = _STOPPING_RIDGE if basis.problem.stopping else _DATE_RIDGE
    for layer in reversed(by_date(basis.problem, states, basis.size)):
        if not len(layer):
            fits.append(nothing)
            continue
        weights = _ridge_fit(
            basis.matrix(layer), targets(layer, fits[-1]), row_scales(layer), penalty
        )
        fits.append(LinearValue(basis, weights[None]))
    return LinearValue.by_date(fits[:0:-1])


def _ridge_fit(matrix: Array, targets: Array, scales: Array | None, penalty: float) -> Array:
    """Least squares, with a small penalty that keeps the fit from swinging between its states."""
    means = np.average(matrix, axis=0, weights=None if scales is None else scales**2)
    means[0] = 0.0
    matrix -= means
    if scales is not None:
        matrix, targets = matrix * scales[:, None], targets * scales
    penalties = penalty * np.maximum(np.einsum("ij,ij->j", matrix, matrix) / len(matrix), 1e-6)
    weights = ridge(matrix, targets, np.append(0.0, penalties[1:]))
    weights[0] -= means @ weights
    return weights
