"""The directions in which future rewards change, for Fourier features to follow.

A value function bends where a reward does. The gradient of a later reward with respect to today's
state, with actions and noise held fixed, points across that bend. Features that vary only along
such directions keep the errors on costs that no action can change out of the choice of action.
"""

import numpy as np

from falp.agents.features.coordinates import Coordinates
from falp.agents.sampling.rollouts import rollout
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

_PATHS = 300
_MAX_LABELS = 16
_DIRECTIONS = 1000


def ridges(
    coordinates: Coordinates, states: Array, reach: Array, rng: np.random.Generator
) -> Array | None:
    """Frequencies that turn by at most a radian over `reach`, a distance along each state entry.

    None if states are sorted or dated, actions can be forbidden, or rewards show no direction.
    """
    model = coordinates.model
    if model.restricts_actions or not coordinates.affine:
        return None
    reach = np.where(reach > 0, reach, 1.0)
    rows = model.state_rows
    whole = (states % 1 == 0).all(axis=0)
    nudge = np.minimum(np.where(whole, 1.0, 1e-3 * reach), rows.high - rows.low)
    # Among continuous entries, one with a few whole values is a label, such as a weekday.
    labels = whole & (np.ptp(states, axis=0) <= _MAX_LABELS) & (not whole.all())
    gradients = _reward_gradients(model, states[:_PATHS], nudge, rng) * ~labels
    lengths = np.linalg.norm(gradients * reach, axis=1)
    chances = np.sqrt(lengths) * (lengths > 1e-6 * lengths.max())
    if not chances.sum() > 0:
        return None
    directions = rng.choice(gradients, _DIRECTIONS, p=chances / chances.sum())
    directions /= np.abs(directions * reach).max(axis=1, keepdims=True)
    if labels.any():  # most features turn freely from one label to the next
        directions[:, labels] = 2 * np.pi * rng.choice([-1, 0, 1], (_DIRECTIONS, labels.sum()))
    return directions @ np.linalg.pinv(coordinates.axes).T


def _reward_gradients(model: Model, states: Array, nudge: Array, rng: np.random.Generator) -> Array:
    count, size = states.shape
    states = np.minimum(states, model.state_rows.high - nudge)
    copies = (states[:, None] + np.vstack([np.zeros(size), np.diag(nudge)])).reshape(-1, size)

    def behaviour(copies: Array) -> Array:
        return np.repeat(model.action_rows.sample(count, rng), size + 1, axis=0)

    def noise(paths: Array) -> Array:
        return np.repeat(model.draw_noise(count, rng), size + 1, axis=0)

    gradients = []
    for step in rollout(model, behaviour, copies, noise, size + 2):
        rewards = model.expected_rewards(step.states, step.actions).reshape(count, size + 1)
        gradients.append(
            model.discount**step.time * (rewards[:, 1:] - rewards[:, :1]) / (nudge + 1e-300)
        )
        ended = np.repeat(step.terminated.reshape(count, size + 1).any(axis=1), size + 1)
        step.restart(ended, copies[ended])
    return np.vstack(gradients)
