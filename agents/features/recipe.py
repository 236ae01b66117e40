"""The recipes by which falp suits features to a problem.

Most features vary along only one direction, which trial steps choose. The others vary in all
directions, and cover what those steps do not show.
"""

from dataclasses import replace

import numpy as np

from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.directions import (
    Mix,
    across_regimes,
    few_directions,
    redrawn_entries,
    trial_directions,
)
from falp.agents.features.families import Fourier, SoftHinges
from falp.envs.core import Array, Problem

_RIDGE_SHARE = 0.95  # of the features; the dense ones add noise to the choice of action
_SMOOTHED_RIDGE_SHARE = 0.8  # likewise on a learned model, whose gradients are less sure
_SPARSE_SHARE = 0.7  # likewise, for features of one or two entries
# Whole-number states are mostly queues or machines, whose values depend on all entries together.
_WHOLE_SPARSE_SHARE = 0.25
_SMOOTH_REACH = 0.9  # twice an LP's: least squares can leave the kinks of rare costs unfitted
_BESIDE_RIDGES = (0.1, 0.3)  # the bandwidths of the dense features, if ridges fit the detail
_ALL_KINDS = Mix(gradients=0.25, bends=0.6, entries=0.1, random=0.05)
_PARTS, _PARTS_REACH = Mix(gradients=0.0, bends=0.4, entries=0.6), 0.3
_KNOTS, _WIDE_KNOTS = 500, 60  # states at which hinges may bend
# An offset and a slope that make a feature nearly linear: a very slow sine, or a far-off hinge.
_LINEAR_COSINE, _LINEAR_HINGE = (-np.pi / 2, 0.02), (20.0, 1.0)


def suited_family(
    plain: Fourier,
    coordinates: Coordinates,
    states: Array,
    reach: float,
    rng: np.random.Generator,
    spread: Array | None = None,
) -> Fourier:
    """`plain`, with directions that suit these states.

    The fastest feature's phase moves by a radian over `reach`, in units of `spread`. By default
    that is each entry's deviation over the states.
    """
    problem = coordinates.problem
    if problem.stopping is not None or problem.exchangeable:
        return plain
    if problem.horizon is not None or problem.state_rows.integer:
        share = _SPARSE_SHARE if problem.horizon else _WHOLE_SPARSE_SHARE
        along = trial_directions(coordinates, states, _PARTS, rng)
        reach = _PARTS_REACH
    else:
        along = trial_directions(coordinates, states, Mix(gradients=1.0), rng, spread=spread)
        # A learned model has smoothed its kinks away, so its ridges help without clustering.
        clustered = len(along) and few_directions(along)
        share = _RIDGE_SHARE if clustered else _SMOOTHED_RIDGE_SHARE * problem.estimated
    return replace(plain, ridges=along / reach if share and len(along) else None, ridge_share=share)


def suited_hinges(
    coordinates: Coordinates, states: Array, actions: Array, wide: Array, rng: np.random.Generator
) -> SoftHinges:
    """Hinges for a policy that takes these actions at these states. A few bend at `wide` ones."""
    near, far = (
        coordinates(rng.choice(each, count))
        for each, count in ((states, _KNOTS), (wide, _WIDE_KNOTS))
    )
    # Random directions show how entries interact, but only where entries are few.
    mix = _ALL_KINDS._replace(random=max(_ALL_KINDS.random, 4 / coordinates.size**2))
    directions = trial_directions(coordinates, states, mix, rng, actions)
    directions = directions if len(directions) else np.eye(coordinates.size)
    spreads = (near @ directions.T).std(axis=0)[:, None]
    return SoftHinges(directions / np.where(spreads > 1e-9, spreads, 1.0), np.vstack([near, far]))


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
    size = coordinates.size
    reach = _SMOOTH_REACH / (2 if problem.states_repeat else 1)  # whole units make more kinks
    family = suited_family(Fourier(bandwidths), coordinates, states, reach, rng)
    if family.ridge_share == _RIDGE_SHARE:
        family = replace(family, bandwidths=_BESIDE_RIDGES)
        parameters = across_regimes(family.draw(count, size, rng), coordinates, states, rng)
        return Basis(family, parameters, coordinates)
    family = family if dense else replace(family, ridge_share=1.0)
    return with_linear_features(family, coordinates, count, rng)


def with_linear_features(
    family: Fourier | SoftHinges, coordinates: Coordinates, count: int, rng: np.random.Generator
) -> Basis:
    """Random features, of which the first few are nearly linear, each in one coordinate."""
    size = coordinates.size
    parameters, linear = family.draw(count, size, rng), min(size, count // 2)
    offset, slope = _LINEAR_HINGE if isinstance(family, SoftHinges) else _LINEAR_COSINE
    parameters[:linear, 0], parameters[:linear, 1:] = offset, slope * np.eye(linear, size)
    return Basis(family, parameters, coordinates)
