"""Fourier features whose frequencies point where the last fitted function bends."""

from dataclasses import replace

import numpy as np

from falp.agents.common import defaults
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.features.ridges import ridges
from falp.agents.policies.values import LinearValue
from falp.envs.core.checks import Array
from falp.envs.core.model import Model, dates_of

_PROBES = 4000
_ISOTROPIC_SHARE = 0.1
_NEARLY_LINEAR = 0.02
_RIDGE_SHARE = 0.95  # each other feature lets errors leak into the choice of action
_BESIDE_RIDGES = (0.1, 0.3)  # bandwidths


def aligned(coordinates: Coordinates, value: LinearValue, states: Array) -> Coordinates:
    """Coordinates in which standard normal frequencies have the covariance of value gradients."""
    gradients = _gradients(value, states[:_PROBES]) @ np.linalg.pinv(coordinates.axes).T
    # A slope that all states share needs no more than the linear features.
    gradients -= np.median(gradients, axis=0)
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    if not lengths.mean() > 0:
        return coordinates.isotropic()
    gradients /= lengths + 0.1 * lengths.mean()
    covariance = gradients.T @ gradients
    covariance *= (1 - _ISOTROPIC_SHARE) / np.trace(covariance)
    covariance += _ISOTROPIC_SHARE * np.eye(len(covariance)) / len(covariance)
    return replace(coordinates, axes=coordinates.axes @ np.linalg.cholesky(covariance))


def draw_basis(
    coordinates: Coordinates, count: int, bandwidths: tuple[float, ...], rng: np.random.Generator
) -> Basis:
    """Random features, the first few so slow that each is linear in one coordinate."""
    family, size = Fourier(bandwidths), coordinates.size
    parameters, linear = family.draw(count, size, rng), min(size, count // 2)
    parameters[:linear, 0] = -np.pi / 2
    parameters[:linear, 1:] = _NEARLY_LINEAR * np.eye(linear, size)
    return Basis(family, parameters, coordinates)


def ridge_basis(
    model: Model, states: Array, count: int, rng: np.random.Generator, bandwidths: tuple[float, ...]
) -> Basis:
    """Features along the rewards' gradients. If those show nothing, they have these bandwidths."""
    coordinates = Coordinates.standardised(model, states).isotropic()
    along = ridges(coordinates, states, defaults.RIDGE_REACH * states.std(axis=0), rng)
    if along is None:
        return draw_basis(coordinates, count, bandwidths, rng)
    return Basis.drawn(Fourier(_BESIDE_RIDGES, along, _RIDGE_SHARE), count, coordinates, rng)


def _gradients(value: LinearValue, states: Array) -> Array:
    """The gradient at each state, with respect to the raw coordinates."""
    basis = value.basis
    phases, frequencies = basis.parameters[:, 0], basis.parameters[:, 1:]
    weights = value.weights[dates_of(basis.model, states), 1:]
    slopes = -np.sin(phases + basis.coordinates(states) @ frequencies.T) * weights
    return slopes @ frequencies @ basis.coordinates.axes.T
