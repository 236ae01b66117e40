"""A drawn set of features, with the constant in column 0, and its expectations."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from falp.agents.common.numerics import CHUNK_FLOATS, in_chunks
from falp.agents.common.state_index import StateIndex
from falp.agents.features.affine_fourier import AffineFourier
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.cosines import Cosines
from falp.agents.features.families import Features, FixedFeatures, Fourier
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem


@saved("basis")
@dataclass(frozen=True, eq=False)
class Basis:
    features: Features
    parameters: Array
    coordinates: Coordinates

    @classmethod
    def drawn(
        cls, features: Features, count: int, coordinates: Coordinates, rng: np.random.Generator
    ) -> "Basis":
        parameters = np.asarray(features.draw(count, coordinates.size, rng), dtype=float)
        if parameters.ndim != 2 or len(parameters) != count:
            raise ValueError(f"features.draw must return {count} rows; got {parameters.shape}")
        return cls(features, parameters, coordinates)

    def extended(self, count: int, rng: np.random.Generator) -> "Basis":
        more = Basis.drawn(self.features, count, self.coordinates, rng)
        return replace(self, parameters=np.vstack([self.parameters, more.parameters]))

    @property
    def problem(self) -> Problem:
        return self.coordinates.problem

    @property
    def size(self) -> int:
        return len(self.parameters) + 1

    def matrix(self, states: Array) -> Array:
        points, pure = self._points(states), self._cosines is not None
        return in_chunks(self._with_constant, self._chunk, points, pure=pure)

    def combine(self, states: Array, weights: Array) -> Array:
        """`matrix(states) @ weights`, without holding the matrix."""
        points, slopes = self._points(states), weights[1:]
        if self._cosines is not None:
            single = self.coordinates.single_precision
            kernel = self._cosines.single_precision_sums if single else self._cosines.sums
            return (
                in_chunks(
                    partial(kernel, weights=slopes),
                    (16 if single else 2) * self._chunk,
                    points,
                    pure=True,
                )
                + weights[0]
            )
        sums = in_chunks(lambda rows: self._evaluate(rows) @ slopes, self._chunk, points)
        return sums + weights[0]

    def expected(self, states: Array, actions: Array) -> Array:
        """E matrix(next state) for each pair, counting a terminal next state as zero."""
        if self.closed_form is not None:
            return np.column_stack(
                [np.ones(len(states)), self.closed_form.expected(states, actions)]
            )
        expectation = self.problem.expectation

        def part(states: Array, actions: Array) -> Array:
            outcomes = expectation.outcomes(states, actions)
            weights = outcomes.weights * ~outcomes.terminated
            pairs, cases = np.nonzero(weights)
            following, numbers = outcomes.states[pairs, cases], np.arange(len(pairs))
            if self.problem.states_repeat:
                index = StateIndex(self.problem.state_rows, rounded=False)
                numbers, following = index.add(following), index.states
            shape = len(states), len(following)
            return sparse.csr_array((weights[pairs, cases], (pairs, numbers)), shape) @ self.matrix(
                following
            )

        return in_chunks(part, 8 * self._chunk // expectation.size, states, actions)

    def bellman_rows(self, states: Array, actions: Array) -> Array:
        """The rows of `V(s) - discount * E V(s') >= reward`."""

        def part(states: Array, actions: Array) -> Array:
            rows = self.expected(states, actions)
            rows *= -self.problem.discount
            rows += self.matrix(states)
            return rows

        return in_chunks(part, 8 * self._chunk, states, actions)

    @cached_property
    def closed_form(self) -> AffineFourier | None:
        frame, form = self.coordinates, self.problem.affine
        if form is not None and type(self.features) is Fourier and frame.affine:
            frequencies = frame.axes @ self.parameters[:, 1:].T
            phases = self.parameters[:, 0] - frame.centre @ frequencies
            return AffineFourier(form, phases, frequencies)
        return None

    def check(self, states: Array) -> None:
        """Try a user's features once, so that a mistake in them is named."""
        values = np.asarray(self.features.evaluate(self._points(states), self.parameters))
        if values.shape != (len(states), self.size - 1) or not np.isfinite(values).all():
            raise ValueError(
                "features must give finite values, a row for each state and a column for each "
                f"feature: {(len(states), self.size - 1)} here; got shape {values.shape}"
            )

    @property
    def _chunk(self) -> int:
        return max(CHUNK_FLOATS // self.size, 32)

    @cached_property
    def _cosines(self) -> Cosines | None:
        return Fourier.cosines(self.parameters) if type(self.features) is Fourier else None

    def _evaluate(self, points: Array) -> Array:
        if self._cosines is not None:
            return self._cosines.at(points)
        return self.features.evaluate(points, self.parameters)

    def _points(self, states: Array) -> Array:
        return states if isinstance(self.features, FixedFeatures) else self.coordinates(states)

    def _with_constant(self, points: Array) -> Array:
        result = np.empty((len(points), self.size))
        result[:, 0] = 1.0
        result[:, 1:] = self._evaluate(points)
        return result
