"""Fourier features along the directions in which future rewards change.

A value function bends where a reward does. The gradient of a later reward with respect to today's
state, with actions and noise held fixed, points across that bend. Features that vary along such
directions make a far tighter bound than isotropic ones.
"""

from dataclasses import replace

import numpy as np

from falp.agents.common import defaults
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.sampling.rollouts import rollout
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

_RIDGE_SHARE = 0.75
_TOP_FREQUENCY = 0.75  # in radians for each deviation of the visited states
_JITTER = 0.035  # keeps features along one direction from being nearly dependent
_NARROWEST = 0.04
_PATHS = 300


def ridge_basis(
    model: Model, states: Array, visited_spread: Array, count: int, rng: np.random.Generator
) -> Basis:
    """`states` are uniform, and `visited_spread` is each entry's deviation under a good policy."""
    coordinates = Coordinates.suited(model, states)
    narrow = max(defaults.bandwidths(model, count)[0], _NARROWEST)
    basis = Basis.drawn(Fourier((narrow, 3 * narrow)), count, coordinates, rng)
    if model.state_rows.integer or model.restricts_actions or not coordinates.affine:
        return basis
    gradients = _reward_gradients(model, states[:_PATHS], 1e-3 * visited_spread, rng)
    lengths = np.linalg.norm(gradients * visited_spread, axis=1)
    chances = np.sqrt(lengths) * (lengths > 1e-6 * lengths.max())
    if not chances.sum() > 0:
        return basis
    ridges = int(_RIDGE_SHARE * count)
    directions = rng.choice(gradients, ridges, p=chances / chances.sum())
    directions /= np.abs(directions * visited_spread).max(axis=1, keepdims=True)
    frequencies = directions * rng.uniform(0, _TOP_FREQUENCY, (ridges, 1))
    jitter = _JITTER * rng.normal(size=frequencies.shape)
    parameters = basis.parameters.copy()
    parameters[:ridges, 1:] = frequencies @ np.linalg.pinv(coordinates.axes).T + jitter
    return replace(basis, parameters=parameters)


def _reward_gradients(model: Model, states: Array, nudge: Array, rng: np.random.Generator) -> Array:
    count, size = states.shape
    copies = (states[:, None] + np.vstack([np.zeros(size), np.diag(nudge)])).reshape(-1, size)

    def behaviour(copies: Array) -> Array:
        return np.repeat(model.action_rows.sample(count, rng), size + 1, axis=0)

    def noise(paths: Array) -> Array:
        return np.repeat(model.draw_noise(count, rng), size + 1, axis=0)

    gradients = []
    for step in rollout(model, behaviour, copies, noise, size + 2):
        rewards = model.expected_rewards(step.states, step.actions).reshape(count, size + 1)
        gradients.append(model.discount**step.time * (rewards[:, 1:] - rewards[:, :1]) / nudge)
        ended = np.repeat(step.terminated.reshape(count, size + 1).any(axis=1), size + 1)
        step.restart(ended, copies[ended])
    return np.vstack(gradients)
