"""Ridge features: Fourier features that vary only along directions in which rewards change.

A value function is a sum of future rewards, and each of those often depends on just one combination
of today's state entries. The cost of a shortage in three days, for example, depends on the sum of
the stock that will have arrived by then. That combination is the reward's gradient with respect to
today's state, with actions and noise held fixed. In many dimensions, a few features along such
gradients fit far better than many in random directions.
"""

import numpy as np

from falp.agents.features.coordinates import Coordinates
from falp.agents.sampling.rollouts import rollout
from falp.envs.core.actions import within_limits
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_SAME_WAY, _MANY = 0.99, 0.01  # a cosine, and a share of the ridges
_PATHS = 300  # along which gradients are measured
_COPIES, _MAX_STEPS = 4000, 16  # caps on the nudged copies of those paths, and on their length
_MOST_REGIMES = 14
_DIRECTIONS = 1000  # that are kept, for features to be drawn from


def ridges(
    coordinates: Coordinates, states: Array, reach: Array, rng: np.random.Generator
) -> Array | None:
    """Frequencies whose phase moves by at most a radian over `reach`, a distance in each entry.

    None if states are sorted or dated, or if rewards show no direction.
    """
    problem = coordinates.problem
    if not coordinates.affine:
        return None
    if problem.unpenalised is not None:  # the penalty's gradients only point back to the log
        problem = problem.unpenalised()
    reach = np.where(reach > 0, reach, 1.0)
    rows = problem.state_rows
    whole = (states % 1 == 0).all(axis=0)
    nudge = np.minimum(np.where(whole, 1.0, 1e-3 * reach), rows.high - rows.low)
    gradients = _reward_gradients(
        problem, states[: max(min(_PATHS, _COPIES // (len(reach) + 1)), 1)], nudge, rng
    )
    lengths = np.linalg.norm(gradients * reach, axis=1)
    chances = np.sqrt(lengths) * (lengths > 1e-6 * lengths.max())
    if not chances.sum() > 0:
        return None
    directions = rng.choice(gradients, _DIRECTIONS, p=chances / chances.sum())
    directions /= np.linalg.norm(directions * reach, axis=1, keepdims=True)
    return directions @ np.linalg.pinv(coordinates.axes).T


def across_regimes(
    parameters: Array, coordinates: Coordinates, states: Array, rng: np.random.Generator
) -> Array:
    """These Fourier features, with most of them varying freely from one regime to the next.

    A regime is an entry with a few whole values that moves by itself, such as the weekday. Its
    order means little, so values are not smooth in it.
    """
    problem, states = coordinates.problem, states[:_PATHS]
    counts = np.array([len(np.unique(column)) for column in states.T])
    few = (states % 1 == 0).all(axis=0) & (counts > 2) & (counts <= _MOST_REGIMES)
    if not coordinates.affine or not few.any():
        return parameters
    noise = problem.draw_noise(len(states), rng)

    def following(states: Array) -> Array:
        actions = within_limits(problem, states, problem.action_rows.sample(len(states), rng))
        return problem.model.step(states, actions, noise)[0]

    frequencies, usual = np.zeros((len(parameters), states.shape[1])), following(states)
    for entry in np.flatnonzero(few):
        others = np.where(np.arange(len(few)) == entry, states, rng.permutation(states))
        if (following(others)[:, entry] == usual[:, entry]).all():
            frequencies[:, entry] = rng.uniform(-np.pi, np.pi, len(parameters))
    frequencies[: len(parameters) // 4] = 0
    turned = frequencies @ np.linalg.pinv(coordinates.axes).T
    return np.column_stack([parameters[:, 0], parameters[:, 1:] + turned])


def few_directions(along: Array) -> bool:
    """Whether most of the ridges point the same way as many others.

    They do if rewards have kinks, which lie in a few directions and need high frequencies. They do
    not if rewards are smooth in all entries, and plain Fourier features then do better.
    """
    units = along / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-300)
    return bool(np.median((np.abs(units @ units.T) > _SAME_WAY).mean(axis=1)) > _MANY)


def _reward_gradients(
    problem: Problem, states: Array, nudge: Array, rng: np.random.Generator
) -> Array:
    count, size = states.shape
    states = np.minimum(states, problem.state_rows.high - nudge)
    copies = (states[:, None] + np.vstack([np.zeros(size), np.diag(nudge)])).reshape(-1, size)

    def behaviour(copies: Array) -> Array:
        actions = np.repeat(problem.action_rows.sample(count, rng), size + 1, axis=0)
        return within_limits(problem, copies, actions)

    def noise(paths: Array) -> Array:
        return np.repeat(problem.draw_noise(count, rng), size + 1, axis=0)

    gradients = []
    for step in rollout(problem, behaviour, copies, noise, min(size + 2, _MAX_STEPS), True):
        rewards = step.rewards.reshape(count, size + 1)
        gradients.append(
            problem.discount**step.time * (rewards[:, 1:] - rewards[:, :1]) / (nudge + 1e-300)
        )
        ended = np.repeat(step.terminated.reshape(count, size + 1).any(axis=1), size + 1)
        step.restart(ended, copies[ended])
    return np.vstack(gradients)
