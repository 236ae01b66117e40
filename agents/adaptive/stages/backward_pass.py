"""One backward pass over the dates of a finite-horizon problem.

Each date is a least-squares fit of the lookahead's score. A stopping problem fits only the value
of continuing, which is smooth, and keeps the payoff exact.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents import defaults
from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.features.basis import Basis
from falp.agents.features.recipe import least_squares_basis
from falp.agents.fit import Candidate
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE, date_targets
from falp.agents.policies.greedy import Greedy, StoppingRule, sampled_continuation
from falp.agents.policies.values import LinearValue
from falp.agents.runtime import progress
from falp.agents.runtime.numerics import in_chunks, ridge
from falp.agents.simulation.states import Exploring, by_date, path_states
from falp.envs.core import Array, Problem
from falp.envs.core.noise import even_points

_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
_RANDOM_SHARE = 0.2  # of the actions, on the paths from which a later pass takes its states
_RIDGE = 1e-6  # the least-squares penalty, relative to each feature's variance
_SUCCESSORS = 16  # for each state of a stopping problem
_NOISE_BLOCKS = 1024  # different sets of those successors' noise


@dataclass(frozen=True, kw_only=True)
class BackwardPass(Stage):
    name = "backward pass"
    refines = True

    def propose(self, turn: Turn) -> StageCandidate:
        problem, rng = turn.job.problem, turn.rng
        dates, stopping = problem.dates, problem.stopping is not None
        features, count = turn.plan.n_features, turn.plan.n_constraints
        behaviour = None
        if turn.best is not None and not stopping:
            behaviour = Exploring(problem, turn.best.decide, rng, random_share=_RANDOM_SHARE)
        states = path_states(problem, behaviour, count, rng)
        basis = self.basis(problem, rng.choice(states, 20_000), features, rng)
        blocks, nothing = _noise_blocks(problem), LinearValue(basis, np.zeros((1, basis.size)))
        fits = [nothing]
        for layer in reversed(by_date(problem, states, basis.size)):
            fits.append(self._fit_date(layer, fits[-1], blocks, rng) if len(layer) else nothing)
            progress.advance(1 / dates)
        fitted = LinearValue.by_date(fits[:0:-1])
        return Candidate(StoppingRule(fitted) if stopping else Greedy.of(fitted), None, {})

    def basis(self, problem: Problem, states: Array, count: int, rng: np.random.Generator) -> Basis:
        return least_squares_basis(problem, states, count, _BANDWIDTHS, rng)

    def row_scales(self, problem: Problem, states: Array) -> Array | None:
        """What each state's error is multiplied by, if they are not to count alike."""
        return None

    def _fit_date(
        self, states: Array, following: LinearValue, blocks: Array, rng: np.random.Generator
    ) -> LinearValue:
        basis, problem = following.basis, following.basis.problem
        value = StoppingRule(following).value

        def continuing(states: Array, drawn: Array) -> Array:
            return sampled_continuation(problem, value, states, blocks[drawn])

        if problem.stopping is None:
            targets = date_targets(following, states, defaults.REDRAWS)
        else:
            drawn, pure = rng.integers(len(blocks), size=len(states)), problem.stopping.thread_safe
            targets = in_chunks(
                continuing, SUCCESSORS_AT_ONCE // _SUCCESSORS, states, drawn, pure=pure
            )
        weights = _ridge_fit(basis.matrix(states), targets, self.row_scales(problem, states))
        return LinearValue(basis, weights[None])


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
    penalties = _RIDGE * np.maximum(np.einsum("ij,ij->j", matrix, matrix) / len(matrix), 1e-6)
    weights = ridge(matrix, targets, np.append(0.0, penalties[1:]))
    weights[0] -= means @ weights
    return weights
