"""One backward pass over the dates of a finite-horizon problem.

Each date is a least-squares fit of the lookahead's score. A stopping problem fits only the value
of continuing, which is smooth, and keeps the payoff exact.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents.adaptive.alignment import aligned, draw_basis
from falp.agents.adaptive.stage import Proposal, Situation, Stage
from falp.agents.common import progress
from falp.agents.common.numerics import in_chunks, mean_products
from falp.agents.common.protocols import ValuePolicy
from falp.agents.features.assets import asset_basis
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE, Bellman, OwnNoise, continuation
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.stopping import StoppingRule
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.states import by_date, exploring, path_states
from falp.envs.core.assets import asset_form, even_noise
from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.points import even_points

_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
_RANK_DECAY = 0.5
_RIDGE, _ASSET_RIDGE = 1e-4, 1e-6  # prices' targets have less noise
_SUCCESSORS = 16
_NOISE_BLOCKS = 1024


@dataclass(frozen=True, kw_only=True)
class BackwardPass(Stage):
    name = "backward pass"
    averages = True

    scouting: bool = False  # a small pass, which only shows the next where to look
    align: bool = True  # the features, with the best value function so far

    def propose(self, now: Situation) -> Proposal:
        model, rng = now.job.model, now.rng
        dates, stopping = model.horizon or 1, model.stop_action is not None
        features, count = now.plan.n_features, now.plan.n_constraints
        if self.scouting:
            features, count = features // 2 + 1, max(count // 4, min(count, 500 * dates))
        behaviour = None if now.best is None or stopping else exploring(now.best, rng)
        states = path_states(model, behaviour, count, rng)
        basis = self._basis(model, now.best, rng.choice(states, 20_000), features, rng)
        blocks, nothing = _noise_blocks(model), LinearValue(basis, np.zeros((1, basis.size)))
        fits = [nothing]
        for layer in reversed(by_date(model, states, basis.size)):
            fits.append(_fit_date(layer, fits[-1], blocks, rng) if len(layer) else nothing)
            progress.advance(1 / dates)
        fitted = LinearValue.by_date(fits[:0:-1])
        return Proposal(StoppingRule(fitted) if stopping else Greedy.of(fitted), {})

    def _basis(
        self,
        model: Model,
        best: ValuePolicy | None,
        states: Array,
        count: int,
        rng: np.random.Generator,
    ) -> Basis:
        if (form := asset_form(model)) is not None:
            return asset_basis(form, states, count, rng)
        return draw_basis(self._coordinates(model, best, states), count, _BANDWIDTHS, rng)

    def _coordinates(self, model: Model, best: ValuePolicy | None, states: Array) -> Coordinates:
        # Sorting already shows which asset leads. Where it is not allowed, the payoff does.
        unsorted = model.stop_action is not None and not model.exchangeable
        plain = Coordinates.standardised(model, states, unsorted and model.state_rows.size > 3)
        if ranked := plain.shrunk_by_rank(states, _RANK_DECAY):
            return ranked
        fitted = best.continuation if isinstance(best, StoppingRule) else best and best.value
        if self.align and isinstance(fitted, LinearValue):
            return aligned(plain, fitted, states)
        return plain.isotropic()


def _fit_date(
    states: Array, following: LinearValue, blocks: Array, rng: np.random.Generator
) -> LinearValue:
    basis, model = following.basis, following.basis.model
    form, value = asset_form(model), StoppingRule(following).value

    def continuing(states: Array, drawn: Array) -> Array:
        return continuation(model, value, states, OwnNoise(_SUCCESSORS, lambda _: blocks[drawn]))

    if model.stop_action is None:
        targets = Bellman(model, following)(states)
    else:
        drawn, pure = rng.integers(len(blocks), size=len(states)), bool(form and form.runs_own_code)
        targets = in_chunks(continuing, SUCCESSORS_AT_ONCE // _SUCCESSORS, states, drawn, pure=pure)
    weights = _ridge_fit(basis.matrix(states), targets, _ASSET_RIDGE if form else _RIDGE)
    return LinearValue(basis, weights[None])


def _noise_blocks(model: Model) -> Array:
    """Blocks of mirrored pairs. States draw different blocks, so that their errors cancel."""
    shape = _NOISE_BLOCKS, _SUCCESSORS // 2, model.noise_dim
    half = even_points(shape[0] * shape[1], model.noise_dim).reshape(shape)
    uniform = np.concatenate([half, 1 - half], axis=1)
    noise = even_noise(model, uniform.reshape(_NOISE_BLOCKS * _SUCCESSORS, model.noise_dim))
    return noise.reshape(_NOISE_BLOCKS, _SUCCESSORS, noise.shape[1])


def _ridge_fit(matrix: Array, targets: Array, ridge: float) -> Array:
    """Least squares, shrunk a little so that the fit stays calm between and beyond its states."""
    means = matrix.mean(axis=0)
    means[0] = 0.0
    matrix -= means
    gram = mean_products(matrix, matrix)
    penalty = ridge * np.maximum(gram.diagonal(), 1e-6)
    penalty[0] = 0.0
    weights = np.linalg.solve(gram + np.diag(penalty), targets @ matrix / len(matrix))
    weights[0] -= means @ weights
    return weights
