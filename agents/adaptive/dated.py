"""One backward pass over the dates of a finite-horizon problem.

Each date is a least-squares fit of the lookahead's score. A stopping problem fits only the value
of continuing, which is smooth, and keeps the payoff exact.
"""

from typing import Any

import numpy as np

from falp.agents import progress
from falp.agents.adaptive.alignment import aligned, draw_basis
from falp.agents.adaptive.recipe import Recipe
from falp.agents.coordinates import Coordinates, canonical
from falp.agents.lookahead import (
    SUCCESSOR_CHUNK,
    Greedy,
    candidate_actions,
    continue_actions,
    mean_return,
)
from falp.agents.numerics import in_chunks, rms
from falp.agents.sampling import by_date, exploring, path_states
from falp.agents.stopping_rule import StoppingRule
from falp.agents.values import LinearValue
from falp.envs.checks import Array
from falp.envs.model import Model, even_points

_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
_RIDGE = 1e-4
_SUCCESSORS = 16
_NOISE_BLOCKS = 1024


def dated_pass(
    model: Model,
    previous: Any,
    n_features: int,
    n_states: int,
    recipe: Recipe,
    rng: np.random.Generator,
) -> StoppingRule | Greedy:
    stopping, dates = model.stop_action is not None, model.horizon or 1
    states = path_states(model, previous and exploring(previous, rng), n_states, rng)
    probes = rng.choice(states, 20_000)
    # Sorting already shows which asset leads. Where it is not allowed, the payoff does.
    with_payoff = stopping and not model.exchangeable and model.state_rows.size > 3
    coordinates = Coordinates.standardised(model, probes, with_payoff)
    if ranked := coordinates.shrunk_by_rank(probes):
        coordinates = ranked
    elif previous is not None and recipe.aligned:
        fitted = previous.continuation if stopping else previous.value
        coordinates = aligned(coordinates, fitted, probes)
    else:
        coordinates = coordinates.isotropic()
    basis = draw_basis(coordinates, n_features, _BANDWIDTHS, rng)
    fit = LinearValue(basis, np.zeros((dates, basis.size)))
    policy = StoppingRule(fit) if stopping else Greedy(model, fit, candidate_actions(model))
    targets_at = _continuations(policy, rng) if stopping else policy.best_scores  # type: ignore[union-attr]
    for date, layer in reversed(list(enumerate(by_date(model, states, basis.size)))):
        if len(layer):
            targets = targets_at(layer)
            fit.weights[date] = _ridge_fit(basis.matrix(layer), targets)
            fit.scale = max(fit.scale, rms(targets))
        progress.advance(1 / dates)
    return policy


def _continuations(rule: Any, rng: np.random.Generator) -> Any:
    """Estimates from a few successors each. States use different ones, so the errors cancel."""
    model, count = rule.model, _SUCCESSORS * _NOISE_BLOCKS
    uniform = even_points(count, model.noise_dim) if model.noise_dim else np.empty((count, 0))
    noise = model.noise(uniform)
    blocks = noise.reshape(_NOISE_BLOCKS, _SUCCESSORS, noise.shape[1])

    def part(states: Array) -> Array:
        drawn = blocks[rng.integers(_NOISE_BLOCKS, size=len(states))]
        outcomes = model.outcomes_under(states, continue_actions(model, len(states)), drawn)
        return mean_return(model, rule.value, outcomes)

    return lambda states: in_chunks(part, SUCCESSOR_CHUNK // _SUCCESSORS, canonical(model, states))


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
