"""One backward pass over the dates of a finite-horizon problem.

Each date is a least-squares fit of the lookahead's score. A stopping problem fits only the value
of continuing, which is smooth, and keeps the payoff exact.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents.adaptive.alignment import aligned, draw_basis
from falp.agents.adaptive.stage import Proposal, Situation, Stage
from falp.agents.common import progress
from falp.agents.common.protocols import ValuePolicy
from falp.agents.features.coordinates import Coordinates
from falp.agents.policies.bellman import Bellman, OwnNoise, continuation
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.stopping import StoppingRule
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.states import by_date, exploring, path_states
from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.points import even_points

_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
_RANK_DECAY = 0.5
_RIDGE = 1e-4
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
        coordinates = self._coordinates(model, now.best, rng.choice(states, 20_000))
        basis = draw_basis(coordinates, features, _BANDWIDTHS, rng)
        noise, nothing = _scattered_noise(model, rng), LinearValue(basis, np.zeros((1, basis.size)))
        fits = [nothing]
        for layer in reversed(by_date(model, states, basis.size)):
            fits.append(_fit_date(layer, fits[-1], noise) if len(layer) else nothing)
            progress.advance(1 / dates)
        fitted = LinearValue.by_date(fits[:0:-1])
        return Proposal(StoppingRule(fitted) if stopping else Greedy.of(fitted), {})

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


def _fit_date(states: Array, following: LinearValue, noise: OwnNoise) -> LinearValue:
    basis, model = following.basis, following.basis.model
    if model.stop_action is None:
        targets = Bellman(model, following)(states)
    else:
        targets = continuation(model, StoppingRule(following).value, states, noise)
    weights = _ridge_fit(basis.matrix(states), targets)
    return LinearValue(basis, weights[None])


def _scattered_noise(model: Model, rng: np.random.Generator) -> OwnNoise:
    """A few successors for each state. States use different ones, so the errors cancel."""
    noise = model.noise(even_points(_SUCCESSORS * _NOISE_BLOCKS, model.noise_dim))
    blocks = noise.reshape(_NOISE_BLOCKS, _SUCCESSORS, noise.shape[1])
    return OwnNoise(_SUCCESSORS, lambda count: blocks[rng.integers(_NOISE_BLOCKS, size=count)])


def _ridge_fit(matrix: Array, targets: Array) -> Array:
    """Least squares, shrunk a little so that the fit stays calm between and beyond its states."""
    means = matrix.mean(axis=0)
    means[0] = 0.0
    matrix -= means
    gram = matrix.T @ matrix / len(matrix)
    penalty = _RIDGE * np.maximum(gram.diagonal(), 1e-6)
    penalty[0] = 0.0
    weights = np.linalg.solve(gram + np.diag(penalty), targets @ matrix / len(matrix))
    weights[0] -= means @ weights
    return weights
