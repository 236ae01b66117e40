"""One backward pass over the dates of a finite-horizon problem.

Each date is a least-squares fit of the lookahead's score. A stopping problem fits only the value
of continuing, which is smooth, and keeps the payoff exact.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents.adaptive.bases import draw_basis
from falp.agents.adaptive.stage import Proposal, Situation, Stage
from falp.agents.common import defaults, progress
from falp.agents.common.numerics import in_chunks, mean_products
from falp.agents.features.assets import asset_basis
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.features.structure import redrawn_entries, sparse_directions
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE, date_targets
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.stopping import StoppingRule, sampled_continuation
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.states import by_date, exploring, path_states
from falp.envs.core.checks import Array
from falp.envs.core.points import even_points
from falp.envs.core.problem import Problem

_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
_RIDGE = 1e-6  # the least-squares penalty, relative to each feature's variance
_SUCCESSORS = 16  # for each state of a stopping problem
_NOISE_BLOCKS = 1024


@dataclass(frozen=True, kw_only=True)
class BackwardPass(Stage):
    name = "backward pass"
    averages = True

    def propose(self, now: Situation) -> Proposal:
        problem, rng = now.job.problem, now.rng
        dates, stopping = problem.dates, problem.stopping is not None
        features, count = now.plan.n_features, now.plan.n_constraints
        behaviour = None if now.best is None or stopping else exploring(now.best, rng)
        states = path_states(problem, behaviour, count, rng)
        basis = _basis(problem, rng.choice(states, 20_000), features, rng)
        blocks, nothing = _noise_blocks(problem), LinearValue(basis, np.zeros((1, basis.size)))
        fits = [nothing]
        for layer in reversed(by_date(problem, states, basis.size)):
            fits.append(_fit_date(layer, fits[-1], blocks, rng) if len(layer) else nothing)
            progress.advance(1 / dates)
        fitted = LinearValue.by_date(fits[:0:-1])
        return Proposal(StoppingRule(fitted) if stopping else Greedy.of(fitted), {})


def _basis(problem: Problem, states: Array, count: int, rng: np.random.Generator) -> Basis:
    if problem.stopping and problem.stopping.assets:
        return asset_basis(problem, states, count, rng)
    # The payoff is a useful coordinate, unless sorting the entries already reveals it.
    unsorted = problem.stopping is not None and not problem.exchangeable
    coordinates = Coordinates.standardised(problem, states, with_payoff=unsorted)
    coordinates = coordinates.isotropic().without(*redrawn_entries(problem, states, rng))
    along = None if problem.stopping else sparse_directions(coordinates, states, rng)
    family = Fourier(_BANDWIDTHS, along, defaults.SPARSE_SHARE)
    return draw_basis(coordinates, count, family, rng)


def _fit_date(
    states: Array, following: LinearValue, blocks: Array, rng: np.random.Generator
) -> LinearValue:
    basis, problem = following.basis, following.basis.problem
    value = StoppingRule(following).value

    def continuing(states: Array, drawn: Array) -> Array:
        return sampled_continuation(problem, value, states, blocks[drawn])

    if problem.stopping is None:
        targets = date_targets(following, states, defaults.REDRAWS)
    else:
        drawn, pure = rng.integers(len(blocks), size=len(states)), problem.stopping.thread_safe
        targets = in_chunks(continuing, SUCCESSORS_AT_ONCE // _SUCCESSORS, states, drawn, pure=pure)
    return LinearValue(
        basis, _ridge_fit(basis.matrix(states), targets, _row_scales(problem, states))[None]
    )


def _row_scales(problem: Problem, states: Array) -> Array | None:
    """Errors at huge payoffs count as shares of those, or a few states would decide the fit."""
    if problem.stopping is None or (assets := problem.stopping.assets) is None:
        return None
    payoffs = problem.stopping.payoffs(states)
    usual = max(np.median(states[:, : assets.n_assets].max(axis=1)), 2 * np.median(payoffs))
    return usual / np.maximum(payoffs, usual) if payoffs.max() > usual > 0 else None


def _noise_blocks(problem: Problem) -> Array:
    """Blocks of antithetic noise. Each state draws one, so the regression averages their errors."""
    shape = _NOISE_BLOCKS, _SUCCESSORS // 2, problem.noise_dim
    half = even_points(shape[0] * shape[1], problem.noise_dim).reshape(shape)
    uniform = np.concatenate([half, 1 - half], axis=1)
    to_noise = problem.stopping.even_noise if problem.stopping else problem.noise
    noise = to_noise(uniform.reshape(_NOISE_BLOCKS * _SUCCESSORS, problem.noise_dim))
    return noise.reshape(_NOISE_BLOCKS, _SUCCESSORS, noise.shape[1])


def _ridge_fit(matrix: Array, targets: Array, scales: Array | None) -> Array:
    """Least squares, with a small penalty that keeps the fit from swinging between its states."""
    means = np.average(matrix, axis=0, weights=None if scales is None else scales**2)
    means[0] = 0.0
    matrix -= means
    if scales is not None:
        matrix, targets = matrix * scales[:, None], targets * scales
    gram = mean_products(matrix, matrix)
    penalty = _RIDGE * np.maximum(gram.diagonal(), 1e-6)
    penalty[0] = 0.0
    weights = np.linalg.solve(gram + np.diag(penalty), targets @ matrix / len(matrix))
    weights[0] -= means @ weights
    return weights
