"""The features that the paper's agents draw, and how the default ones suit the problem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.streams import Draw
from falp.agents.common.transitions import Transitions
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Features, Fourier
from falp.agents.features.ridges import few_directions, ridges
from falp.agents.features.structure import redrawn_entries, sparse_directions
from falp.agents.fitting.job import Job
from falp.agents.fitting.paper_plan import PaperPlan, refuse_oversize
from falp.envs.core.checks import Array

_MOST_ZOOM = 20  # features are at most this much finer than the first sample's scale
# Whole-number states are mostly queues or machines, whose values depend on all entries together.
_WHOLE_SPARSE_SHARE = 0.25


def draw_features(job: Job, plan: PaperPlan, sample: Transitions, count: int) -> Basis:
    problem, states = job.problem, sample.states[: defaults.RELEVANCE_STATES]
    coordinates, rng = Coordinates.suited(problem, states), job.rng(Draw.FEATURES)
    if plan.ridges and isinstance(plan.features, Fourier) and not plan.joint:
        coordinates = coordinates.without(*redrawn_entries(problem, states, rng))
    family = _suited(
        plan, _widened(job, plan, plan.features, count), coordinates, states, states, rng
    )
    basis = Basis.drawn(family, count if plan.batch_size else plan.n_features, coordinates, rng)
    basis.check(states[:256])
    return basis


def add_features(
    job: Job, plan: PaperPlan, basis: Basis, samples: Sequence[Transitions] = ()
) -> Basis:
    """One more batch, cut short if that lands exactly on the planned number.

    Given a first sample and later ones, default features are drawn at the scale of the last.
    """
    if not plan.batch_size:
        return basis
    missing = plan.n_features - (basis.size - 1)
    count = min(plan.batch_size, missing) if missing > 0 else plan.batch_size
    total = basis.size - 1 + count
    refuse_oversize(job.problem, plan, total)
    family, rng = _widened(job, plan, basis.features, total), job.rng(Draw.FEATURES, basis.size)
    if len(samples) > 1:
        first, visited = samples[0].states, samples[-1].states
        family = _suited(plan, family, basis.coordinates, first, visited, rng)
    return replace(basis, features=family).extended(count, rng)


def _widened(job: Job, plan: PaperPlan, family: Features, total: int) -> Features:
    if plan.default_bandwidth and isinstance(family, Fourier):
        return replace(family, bandwidths=defaults.bandwidths(job.problem, total))
    return family


def _suited(
    plan: PaperPlan,
    family: Features,
    coordinates: Coordinates,
    first: Array,
    latest: Array,
    rng: np.random.Generator,
) -> Features:
    """The default family at the scale of the `latest` states, along any directions that suit."""
    if not (plan.default_bandwidth and isinstance(family, Fourier)):
        return family
    problem = coordinates.problem
    wide, narrow = (coordinates(states).std(axis=0) + 1e-300 for states in (first, latest))
    family = replace(family, scales=np.minimum(wide / narrow, _MOST_ZOOM))
    if not plan.ridges or problem.stopping:
        return family
    if problem.horizon is not None or problem.state_rows.integer:
        share = defaults.SPARSE_SHARE if problem.horizon else _WHOLE_SPARSE_SHARE
        return replace(
            family, ridges=sparse_directions(coordinates, latest, rng), ridge_share=share
        )
    spread = np.maximum(latest.std(axis=0), first.std(axis=0) / _MOST_ZOOM)
    if problem.estimated or not plan.visit_rows:  # a learned model has smoothed its kinks away
        return replace(
            family, ridges=ridges(coordinates, latest, defaults.RIDGE_REACH * spread, rng)
        )
    along = ridges(coordinates, latest, defaults.VISITED_RIDGE_REACH * spread, rng)
    # Beside ridges that fit, even a few dense features add errors to the choice of action.
    kinked = along is not None and few_directions(along)
    return replace(family, ridges=along if kinked else None, ridge_share=1.0)
