"""Families of basis functions: the paper's three random ones (table 1), and fixed ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from falp.agents.core import defaults
from falp.agents.features.kernels import Cosines, HingeKernel
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.utils import checks

# This power favours low frequencies along a ridge, since most of a value function is smooth.
_SLOWER = 1.5
# A hinge's bend is between these widths, in deviations along its direction. Narrow bends would
# overfit a smooth function. But a kink needs them, since a concave sum cannot build one from the
# differences of wider bends.
_WIDTHS = (0.15, 4.0)
_KINKED_WIDTHS = (0.04, 3.0)
STRAIGHT_OFFSET = 20.0  # A hinge that bends this far away is as good as linear.
CROSS_VALIDATE = "cv"


class Features(ABC):
    """A family of random basis functions. Agents add the constant themselves.

    Examples:
        >>> class Bumps(falp.Features):
        ...     def draw(self, count, dim, rng):
        ...         return rng.normal(size=(count, dim))
        ...
        ...     def evaluate(self, points, parameters):
        ...         return np.exp(-((points[:, None] - parameters) ** 2).sum(axis=2) / 20)
        >>> agent = falp.FALP(features=Bumps(), n_features=10, n_constraints=1000)
        >>> agent.fit(gym.make("PerishableInventory-v0")).history[-1].n_features
        10
    """

    @abstractmethod
    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        """Parameters of `count` new functions of `dim` coordinates, one row each."""

    @abstractmethod
    def evaluate(self, points: Array, parameters: Array) -> Array:
        """Each function (column) at each point (row). Points are standardised states."""


class FixedFeatures(Features):
    """A given list of functions, evaluated on raw states."""

    @abstractmethod
    def __call__(self, states: Array) -> Array: ...

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        return np.empty((count, 0))

    def evaluate(self, points: Array, parameters: Array) -> Array:
        return self(points)


def _affine(points: Array, parameters: Array) -> Array:
    result = points @ parameters[:, 1:].T
    result += parameters[:, 0]
    return result


@saved("fourier")
@dataclass(eq=False)
class Fourier(Features):
    """cos(phase + frequency . x), each with normal frequencies of one of `bandwidths`.

    If there are `ridges`, a share of the frequencies are instead random fractions of those rows.
    """

    bandwidths: tuple[float, ...]
    ridges: Array | None = field(default=None, repr=False)
    ridge_share: float = field(default=0.8, repr=False)
    # These multiply the bandwidth in each coordinate.
    scales: Array | None = field(default=None, repr=False)

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        frequencies = rng.normal(size=(count, dim)) * rng.choice(self.bandwidths, (count, 1))
        if self.scales is not None:
            frequencies *= self.scales
        if self.ridges is not None:
            along = int(self.ridge_share * count)
            frequencies[:along] = rng.choice(self.ridges, along) * rng.random((along, 1)) ** _SLOWER
        return np.column_stack([rng.uniform(-np.pi, np.pi, count), frequencies])

    def evaluate(self, points: Array, parameters: Array) -> Array:
        return self.kernel(parameters).at(points)

    @staticmethod
    def kernel(parameters: Array) -> Cosines:
        return Cosines(parameters[:, 0], parameters[:, 1:].T)


@saved("soft-hinges")
@dataclass(eq=False)
class SoftHinges(Features):
    """sqrt(1 + z^2), where z is the distance along one of `directions` from one of `points`.

    Like most values, and unlike cosines, a sum of these goes on straight beyond the sample. They
    bend more sharply if the problem's rewards are `kinked`.
    """

    directions: Array = field(repr=False)
    points: Array = field(repr=False)
    kinked: bool = field(default=False, repr=False)

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        directions = rng.choice(self.directions, count)
        along = self.points @ directions.T
        knots = along[rng.integers(len(along), size=count), np.arange(count)]
        # Values often change fastest at the edge of their range, as wealth's does near zero.
        margins = np.minimum(knots - along.min(axis=0), along.max(axis=0) - knots)
        narrowest, widest = _KINKED_WIDTHS if self.kinked else _WIDTHS
        widths = narrowest * (widest / narrowest) ** rng.random(count)
        widths *= np.minimum(margins + 0.1, 1)
        return np.column_stack([-knots, directions]) / widths[:, None]

    def evaluate(self, points: Array, parameters: Array) -> Array:
        return self.kernel(parameters).at(points)

    @staticmethod
    def kernel(parameters: Array) -> HingeKernel:
        return HingeKernel(parameters[:, 0], parameters[:, 1:].T)


@saved("relu")
@dataclass(eq=False)
class ReLU(Features):
    """max(offset + direction . x, 0), with (offset, direction) uniform on the unit sphere."""

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        parameters = rng.normal(size=(count, dim + 1))
        return parameters / np.linalg.norm(parameters, axis=1, keepdims=True)

    def evaluate(self, points: Array, parameters: Array) -> Array:
        inputs = _affine(points, parameters)
        return np.maximum(inputs, 0.0, out=inputs)


@saved("stump")
@dataclass(eq=False)
class Stump(Features):
    """sign(offset + x[i]), with a random coordinate and an offset uniform within a bandwidth."""

    bandwidths: tuple[float, ...]

    def draw(self, count: int, dim: int, rng: np.random.Generator) -> Array:
        offsets = rng.uniform(-1, 1, count) * rng.choice(self.bandwidths, count)
        return np.column_stack([offsets, np.eye(dim)[rng.integers(dim, size=count)]])

    def evaluate(self, points: Array, parameters: Array) -> Array:
        return np.sign(_affine(points, parameters))


@saved("one-hot")
@dataclass(eq=False)
class OneHot(FixedFeatures):
    """An indicator for each state of a finite problem, which makes the LP exact."""

    problem: Problem = field(repr=False)

    def __call__(self, states: Array) -> Array:
        rows = self.problem.state_rows
        return (rows.index(states)[:, None] == np.arange(int(rows.count))).astype(float)


@saved("function-features")
@dataclass(eq=False)
class FunctionFeatures(FixedFeatures):
    """A user's function from a batch of states to a row of features for each."""

    function: Callable[[Array], Array]

    def __call__(self, states: Array) -> Array:
        return np.asarray(self.function(states), dtype=float)


FeatureChoice = str | Features | Callable[[Array], Array] | None
Bandwidth = str | tuple[float, ...] | None


def check_features(features: Any) -> FeatureChoice:
    if isinstance(features, str):
        return checks.choice("features", features, ["fourier", "relu", "stump", "one-hot"])
    if features is None or isinstance(features, Features):
        return features
    if callable(features) and not isinstance(features, type):
        return features
    raise ValueError(
        'features must be "fourier", "relu", "stump", "one-hot", a falp.Features object or a '
        f"function from states to rows of features; got {features!r:.80}"
    )


def check_bandwidth(bandwidth: Any, features: FeatureChoice) -> Bandwidth:
    if bandwidth is None:
        return None
    if features not in (None, "fourier", "stump"):
        raise ValueError('bandwidth applies only to features "fourier" and "stump"; leave it out')
    if isinstance(bandwidth, str):
        return checks.choice("bandwidth", bandwidth, [CROSS_VALIDATE])
    values = checks.finite_array("bandwidth", bandwidth, low=1e-12).ravel()
    if not len(values):
        raise ValueError('bandwidth must be a positive number, several to mix, or "cv"')
    return tuple(values.tolist())


def one_hot_fits(problem: Problem) -> bool:
    return problem.state_rows.count <= defaults.MAX_ONE_HOT


def features_for(
    problem: Problem, features: FeatureChoice, bandwidths: tuple[float, ...] | None, count: int
) -> Features:
    if isinstance(features, Features):
        return features
    if callable(features):
        return FunctionFeatures(features)
    if (
        features is None
        and bandwidths is None
        and (defaults.one_hot_suits(problem) or problem.state_rows.scalar)
    ):
        features = "one-hot"
    if features == "one-hot":
        if not one_hot_fits(problem):
            raise ValueError(
                f'features="one-hot" allows {defaults.MAX_ONE_HOT:,} states, and this problem has '
                f"{problem.state_rows.count:,.0f}. Pass other features, or use falp.solve_exact."
            )
        return OneHot(problem)
    if features == "relu":
        return ReLU()
    if features == "stump":
        return Stump(bandwidths or (2.0,))
    return Fourier(bandwidths or defaults.bandwidths(problem, count))


def fixed_count(features: Features, states: Array) -> int | None:
    """How many functions a fixed family has; None for a random one."""
    if not isinstance(features, FixedFeatures):
        return None
    shape = np.shape(features(states))
    if len(shape) != 2 or shape[0] != len(states) or shape[1] == 0:
        raise ValueError(
            f"features must return a row for each of the {len(states)} states; got shape {shape}"
        )
    return shape[1]
