"""A drawn set of features, the coordinates that it sees, and its expectations."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from falp.agents.core.state_index import StateIndex
from falp.agents.features.cycles import Cycle
from falp.agents.features.families import (
    STRAIGHT_OFFSET,
    Features,
    FixedFeatures,
    Fourier,
    SoftHinges,
)
from falp.agents.features.kernels import AffineFourier, AffineHinges, Cosines, HingeKernel
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.core.model import AffineModel
from falp.utils.numerics import CHUNK_FLOATS, in_chunks

# A sorted entry's scale falls by this factor for each rank from one that decides the payoff, since
# policies are better if their features vary along few entries.
RANK_DECAY = 0.45
# An entry whose scale falls below this is left out.
_NEGLIGIBLE = 0.01
# This stands in for zero under a logarithm.
_TINY = 1e-100


@saved("coordinates")
@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map `(raw(states) - centre) @ axes`.

    `with_payoff` appends the reward for stopping. Features do not see the `redrawn` entries, so
    they fit the mean value over those. `one_successor` says that the noise affects nothing else.
    Nor do they see the entry of a `cycle`, since each of its phases has its own weights. They see
    the logarithms of the `logged` entries.
    """

    problem: Problem
    centre: Array
    axes: Array
    with_payoff: bool = False
    redrawn: tuple[int, ...] = ()
    one_successor: bool = False
    logged: tuple[int, ...] = ()
    cycle: Cycle | None = None

    @classmethod
    def standardised(
        cls, problem: Problem, states: Array, with_payoff: bool = False
    ) -> "Coordinates":
        """Coordinates with mean 0 and deviation 1 on `states`; constant entries are ignored."""
        return cls(problem, np.empty(0), np.empty((0, 0)), with_payoff).standardised_on(states)

    def standardised_on(self, states: Array) -> "Coordinates":
        raw = self.raw(states)
        spread = raw.std(axis=0)
        varies = spread > 1e-9 * np.abs(raw).max(axis=0)
        axes = np.diag(varies / np.where(varies, spread, 1.0))
        return replace(self, centre=raw.mean(axis=0), axes=axes)

    @classmethod
    def suited(cls, problem: Problem, states: Array) -> "Coordinates":
        """Standardised coordinates that follow the model's hints."""
        plain = cls.standardised(problem, states)
        if problem.model.shared_units:
            return replace(plain, axes=np.eye(len(plain.axes)) * plain.axes.max())
        return plain._shrunk_by_rank(states) or (plain.isotropic() if problem.horizon else plain)

    def without(self, redrawn: tuple[int, ...], one_successor: bool) -> "Coordinates":
        axes = self.axes.copy()
        axes[list(redrawn)] = 0.0
        return replace(self, axes=axes, redrawn=redrawn, one_successor=one_successor)

    def by_phase(self, cycle: Cycle | None) -> "Coordinates":
        if cycle is None:
            return self
        axes = self.axes.copy()
        axes[cycle.entry] = 0.0
        return replace(self, axes=axes, cycle=cycle)

    def periods(self, states: Array) -> Array:
        """Each state's date or phase, which says what row of weights applies to it."""
        return self.cycle.phases(states) if self.cycle else self.problem.dates_of(states)

    def isotropic(self) -> "Coordinates":
        """Coordinates in which a standard normal frequency has unit length in any dimension."""
        return replace(self, axes=self.axes / np.sqrt(len(self.centre)))

    def _shrunk_by_rank(self, states: Array) -> "Coordinates | None":
        """Coordinates that weigh each sorted entry by how near it is to deciding the payoff.

        A call on the highest price pays on the first entry, so the second is shrunk, the third
        shrunk twice, and so on. None if no entries are sorted, or all pay alike.
        """
        problem = self.problem
        if not problem.exchangeable or (stopping := problem.stopping) is None:
            return None
        entries = list(problem.exchangeable)
        states = problem.canonical(states)
        rewards = stopping.payoffs(states)
        effect = []
        for entry in entries:
            nudged = states.copy()
            nudged[:, entry] *= 1 - 1e-6
            effect.append(np.abs(stopping.payoffs(nudged) - rewards).mean())
        if not max(effect) > 100 * min(effect):
            return None
        ranks = np.arange(len(entries))
        scale = np.ones(len(self.centre))
        scale[entries] = (RANK_DECAY ** np.abs(ranks[:, None] - ranks) * effect).max(axis=1)
        scale[entries] /= np.linalg.norm(scale[entries])
        return replace(self, axes=(self.axes * scale)[:, scale >= _NEGLIGIBLE])

    @property
    def size(self) -> int:
        return self.axes.shape[1]

    @property
    def affine(self) -> bool:
        return not (self.problem.exchangeable or self.problem.horizon or self.with_payoff)

    def raw(self, states: Array) -> Array:
        points = self.problem.canonical(states)
        if self.problem.horizon is not None:
            points = points[:, :-1]
        if self.logged:
            points = points.astype(float)
            points[:, self.logged] = np.log(np.maximum(points[:, self.logged], _TINY))
        if self.with_payoff and self.problem.stopping:
            points = np.column_stack([points, self.problem.stopping.payoffs(states)])
        return points

    def stretch(self, states: Array) -> Array:
        """How fast each of these states' entries changes with its raw coordinate."""
        stretch = np.ones(states.shape)
        stretch[:, self.logged] = np.maximum(states[:, self.logged], _TINY)
        return stretch

    def __call__(self, states: Array) -> Array:
        return (self.raw(states) - self.centre) @ self.axes


@saved("basis")
@dataclass(frozen=True, eq=False)
class Basis:
    """The constant, and then a feature of the `coordinates` for each row of `parameters`."""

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

    @property
    def bends(self) -> Array:
        """Which columns are hinges that bend. If none has a positive weight, the sum is concave."""
        if not isinstance(self.features, SoftHinges):
            return np.zeros(self.size, dtype=bool)
        return np.append(False, self.parameters[:, 0] != STRAIGHT_OFFSET)

    def matrix(self, states: Array) -> Array:
        points = self._points(states)
        pure = self.kernel is not None
        return in_chunks(self._with_constant, self._chunk, points, pure=pure)

    def combine(self, states: Array, weights: Array) -> Array:
        """`matrix(states) @ weights`, without holding the matrix."""
        points = self._points(states)
        slopes = weights[1:]
        if self.kernel is not None:
            kernel = partial(self.kernel.sums, weights=slopes)
            return in_chunks(kernel, 2 * self._chunk, points, pure=True) + weights[0]
        sums = in_chunks(lambda rows: self._evaluate(rows) @ slopes, self._chunk, points)
        return sums + weights[0]

    def expected(self, states: Array, actions: Array) -> Array:
        """E matrix(next state) for each pair, counting a terminal next state as zero."""
        if (affine := self.closed_form or self.affine_hinges) is not None:
            return np.column_stack([np.ones(len(states)), affine.expected(states, actions)])
        expectation = self.problem.expectation

        def part(states: Array, actions: Array) -> Array:
            outcomes = expectation.outcomes(states, actions)
            weights = outcomes.weights * ~outcomes.terminated
            pairs, cases = np.nonzero(weights)
            following = outcomes.states[pairs, cases]
            numbers = np.arange(len(pairs))
            if self.problem.states_repeat:
                index = StateIndex(self.problem.state_rows, rounded=False)
                numbers = index.add(following)
                following = index.states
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
        """Exact expectations of cosines, if the problem has the affine form."""
        form = self._affine_form
        if form is None or type(self.features) is not Fourier:
            return None
        return AffineFourier(form, *self._in_state_units())

    @cached_property
    def affine_hinges(self) -> AffineHinges | None:
        """Quick expectations of hinges, if the problem has the affine form."""
        form = self._affine_form
        if form is None or type(self.features) is not SoftHinges or self.problem.own_expectation:
            return None
        return AffineHinges(form, *self._in_state_units(), self.problem.quadrature)

    @property
    def _affine_form(self) -> AffineModel | None:
        frame = self.coordinates
        linear = frame.affine and not frame.cycle and not frame.logged
        return self.problem.affine if linear else None

    def _in_state_units(self) -> tuple[Array, Array]:
        """The offsets and the slopes with which each feature's z is `offset + state @ slope`."""
        slopes = self.coordinates.axes @ self.parameters[:, 1:].T
        return self.parameters[:, 0] - self.coordinates.centre @ slopes, slopes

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
    def kernel(self) -> Cosines | HingeKernel | None:
        """Compiled code for these features, unless a user's subclass may have changed them."""
        family = self.features
        if type(family) is Fourier or type(family) is SoftHinges:
            return family.kernel(self.parameters)
        return None

    def _evaluate(self, points: Array) -> Array:
        if self.kernel is not None:
            return self.kernel.at(points)
        return self.features.evaluate(points, self.parameters)

    def _points(self, states: Array) -> Array:
        return states if isinstance(self.features, FixedFeatures) else self.coordinates(states)

    def _with_constant(self, points: Array) -> Array:
        result = np.empty((len(points), self.size))
        result[:, 0] = 1.0
        result[:, 1:] = self._evaluate(points)
        return result
