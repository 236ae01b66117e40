"""The Fourier features that AdaptiveFALP's stages draw."""

import numpy as np

from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.features.ridges import across_regimes, few_directions, ridges
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_NEARLY_LINEAR = 0.02  # a frequency so low that its sine is a linear feature
SMOOTH_REACH = 0.9  # twice an LP's: least squares can leave the kinks of rare costs unfitted
_RIDGE_SHARE = 0.95  # the others vary in all directions, and so add noise to the choice of action
_BESIDE_RIDGES, _PLAIN = (0.1, 0.3), (0.3, 1.0, 2.0)  # bandwidths


def draw_basis(
    coordinates: Coordinates, count: int, family: Fourier, rng: np.random.Generator
) -> Basis:
    """Random features, of which the first few are nearly linear, each in one coordinate."""
    size = coordinates.size
    parameters, linear = family.draw(count, size, rng), min(size, count // 2)
    parameters[:linear, 0] = -np.pi / 2
    parameters[:linear, 1:] = _NEARLY_LINEAR * np.eye(linear, size)
    return Basis(family, parameters, coordinates)


def ridge_basis(problem: Problem, states: Array, count: int, rng: np.random.Generator) -> Basis:
    """Features along the rewards' gradients if those share a few directions, or else plain ones."""
    coordinates = Coordinates.standardised(problem, states).isotropic()
    along = ridges(coordinates, states, SMOOTH_REACH * states.std(axis=0), rng)
    if along is None or not few_directions(along):
        return draw_basis(coordinates, count, Fourier(_PLAIN), rng)
    family = Fourier(_BESIDE_RIDGES, along, _RIDGE_SHARE)
    parameters = family.draw(count, coordinates.size, rng)
    return Basis(family, across_regimes(parameters, coordinates, states, rng), coordinates)
