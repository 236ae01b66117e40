"""The one recipe by which falp suits Fourier features to a problem.

Most features vary along only one direction, which trial steps choose. The others vary in all
directions, and cover what those steps do not show.
"""

from dataclasses import replace

import numpy as np

from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.directions import (
    across_regimes,
    few_directions,
    redrawn_entries,
    ridges,
    sparse_directions,
)
from falp.agents.features.families import Fourier
from falp.envs.core import Array, Problem

_RIDGE_SHARE = 0.95  # of the features; the dense ones add noise to the choice of action
_SMOOTHED_RIDGE_SHARE = 0.8  # likewise on a learned model, whose gradients are less sure
_SPARSE_SHARE = 0.7  # likewise, for features of one or two entries
# Whole-number states are mostly queues or machines, whose values depend on all entries together.
_WHOLE_SPARSE_SHARE = 0.25
_SMOOTH_REACH = 0.9  # twice an LP's: least squares can leave the kinks of rare costs unfitted
_BESIDE_RIDGES = (0.1, 0.3)  # the bandwidths of the dense features, if ridges fit the detail
_NEARLY_LINEAR = 0.02  # a frequency so low that its sine is a linear feature


def suited_family(
    plain: Fourier, coordinates: Coordinates, states: Array, reach: Array, rng: np.random.Generator
) -> Fourier:
    """`plain`, with directions that suit these states. `reach` is as for `ridges`."""
    problem = coordinates.problem
    if problem.stopping is not None:
        return plain
    if problem.horizon is not None or problem.state_rows.integer:
        share = _SPARSE_SHARE if problem.horizon else _WHOLE_SPARSE_SHARE
        return replace(plain, ridges=sparse_directions(coordinates, states, rng), ridge_share=share)
    along = ridges(coordinates, states, reach, rng)
    if along is not None and few_directions(along):
        return replace(plain, ridges=along, ridge_share=_RIDGE_SHARE)
    # A learned model has smoothed its kinks away, so its ridges help although they do not cluster.
    along = along if problem.estimated else None
    return replace(plain, ridges=along, ridge_share=_SMOOTHED_RIDGE_SHARE)


def least_squares_basis(
    problem: Problem,
    states: Array,
    count: int,
    bandwidths: tuple[float, ...],
    rng: np.random.Generator,
    dense: bool = True,
) -> Basis:
    """Features for a regression at these states. Unless `dense`, all have a chosen direction."""
    # The payoff is a useful coordinate, unless sorting the entries already reveals it.
    unsorted = problem.stopping is not None and not problem.exchangeable
    coordinates = Coordinates.standardised(problem, states, with_payoff=unsorted).isotropic()
    coordinates = coordinates.without(*redrawn_entries(problem, states, rng))
    reach, size = _SMOOTH_REACH * states.std(axis=0), coordinates.size
    family = suited_family(Fourier(bandwidths), coordinates, states, reach, rng)
    if family.ridge_share == _RIDGE_SHARE:
        family = replace(family, bandwidths=_BESIDE_RIDGES)
        parameters = across_regimes(family.draw(count, size, rng), coordinates, states, rng)
        return Basis(family, parameters, coordinates)
    family = family if dense else replace(family, ridge_share=1.0)
    return with_linear_features(family, coordinates, count, rng)


def with_linear_features(
    family: Fourier, coordinates: Coordinates, count: int, rng: np.random.Generator
) -> Basis:
    """Random features, of which the first few are nearly linear, each in one coordinate."""
    size = coordinates.size
    parameters, linear = family.draw(count, size, rng), min(size, count // 2)
    parameters[:linear, 0] = -np.pi / 2
    parameters[:linear, 1:] = _NEARLY_LINEAR * np.eye(linear, size)
    return Basis(family, parameters, coordinates)
