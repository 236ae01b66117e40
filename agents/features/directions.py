"""Directions for features to vary along, which trial steps reveal.

A value function is a sum of future rewards, and each of those often depends on just one combination
of today's state entries. The cost of a shortage in three days, for example, depends on the sum of
the stock that will have arrived by then. That combination is the reward's gradient with respect to
today's state, with actions and noise held fixed. In many dimensions, a few features along such
gradients fit far better than many in random directions.
"""

from typing import NamedTuple

import numpy as np

from falp.agents.defaults import Estimate
from falp.agents.features.basis import Coordinates
from falp.agents.simulation.rollouts import rollout
from falp.agents.simulation.states import with_a_choice
from falp.envs.core import Array, Problem, random_actions, within_limits
from falp.envs.core.noise import stepped_outcomes

_SAME_WAY, _MANY = 0.99, 0.01  # a cosine, and a share of the ridges
_PATHS = 300  # along which gradients are measured
_COPIES, _MAX_STEPS = 4000, 16  # caps on the nudged copies of those paths, and on their length
_MOST_REGIMES = 64  # values of an entry, enough for the hours of a day or the weeks of a year
_ABRUPT_REGIMES = 14  # among more, neighbours are usually alike
_DIRECTIONS = 1000  # that are kept, for features to be drawn from
_PROBES = 400  # states
_NOISE_DRAWS = 8  # for each
_PAIR_SHARE = 0.3  # of the sparse features; the others see a single entry
_REACH = 0.3  # deviations of an entry over which the fastest feature's phase moves by a radian


def ridges(
    coordinates: Coordinates, states: Array, reach: Array, rng: np.random.Generator
) -> Array | None:
    """Frequencies whose phase moves by at most a radian over `reach`, a distance in each entry.

    None if states are sorted or dated, or if rewards show no direction.
    """
    problem = coordinates.problem
    if not coordinates.affine:
        return None
    if isinstance(problem.model, Estimate):
        # the penalty's gradients only point back to the log
        problem = problem.model.unpenalised()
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
        return problem.step(states, actions, noise)[0]

    frequencies, usual = np.zeros((len(parameters), states.shape[1])), following(states)
    for entry in np.flatnonzero(few):
        others = np.where(np.arange(len(few)) == entry, states, rng.permutation(states))
        if (following(others)[:, entry] == usual[:, entry]).all():
            frequencies[:, entry] = rng.uniform(-np.pi, np.pi, len(parameters))
            if counts[entry] > _ABRUPT_REGIMES:
                frequencies[:, entry] *= (_ABRUPT_REGIMES / counts[entry]) ** (
                    3 * rng.random(len(parameters))
                )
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


class Redrawn(NamedTuple):
    """State entries whose next value depends on the noise and the date alone, such as a request.

    A value function need not see them. Its mean over them is all that a lookahead needs, and that
    has fewer entries and no jumps between labels.
    """

    entries: tuple[int, ...]
    only_noise: bool  # whether the noise affects nothing else, so that one successor will do


def redrawn_entries(problem: Problem, states: Array, rng: np.random.Generator) -> Redrawn:
    """Step different states and actions of one date under the same noise, and compare."""
    states = states[~problem.model.is_terminal(states)][:_PROBES].copy()
    if problem.dates < 3 or problem.stopping or not problem.noise_dim or len(states) < 2:
        return Redrawn((), False)
    states[:, -1] = problem.dates // 2
    states = with_a_choice(problem, states, rng)
    noise = problem.draw_noise(_NOISE_DRAWS, rng)
    outcomes = stepped_outcomes(problem.step, states, random_actions(problem, states, rng), noise)
    random = np.ptp(outcomes.states, axis=1).any(axis=0)
    redrawn = random & ~np.ptp(outcomes.states, axis=0).any(axis=0)
    ends = outcomes.terminated
    rest_is_sure = not (np.ptp(outcomes.rewards, axis=1).any() or (ends != ends[:, :1]).any())
    if redrawn[:-1].all() or not redrawn.any():
        return Redrawn((), False)
    return Redrawn(
        tuple(np.flatnonzero(redrawn).tolist()), rest_is_sure and not random[~redrawn].any()
    )


def with_redraws(
    problem: Problem,
    entries: tuple[int, ...],
    states: Array,
    noise: Array,
    rng: np.random.Generator,
) -> Array:
    """Copies of states of one date, with these entries as each row of noise draws them."""
    before = states[:1].copy()
    before[:, -1] = max(before[0, -1] - 1, 0)
    before = np.repeat(before, len(noise), axis=0)
    drawn = problem.step(before, random_actions(problem, before, rng), noise)[0]
    copies = np.repeat(states[:, None], len(noise), axis=1)
    copies[:, :, entries] = drawn[:, entries]
    return copies.reshape(-1, states.shape[1])


def sparse_directions(
    coordinates: Coordinates, states: Array, rng: np.random.Generator
) -> Array | None:
    """Frequencies along one entry, or along two that steps change together.

    In a network the value is often nearly a sum over its parts, such as the legs of an airline.
    Dense features would need to be very many to fit each part in detail. None for under 3 entries.
    """
    problem, states = coordinates.problem, states[: 10 * _PROBES]
    points = coordinates(states)
    if len(used := np.flatnonzero(points.std(axis=0) > 0)) < 3:
        return None
    actions, noise = random_actions(problem, states, rng), problem.draw_noise(len(states), rng)
    changes = (coordinates(problem.step(states, actions, noise)[0]) - points)[:, used]
    changes = changes - changes.mean(axis=0)
    changes /= np.linalg.norm(changes, axis=0) + 1e-300
    together = np.triu((changes.T @ changes) ** 2 + 1e-9, 1).ravel()
    pairs = rng.choice(len(together), _DIRECTIONS, p=together / together.sum())
    first, second = np.divmod(pairs, len(used))
    paired, every = rng.random(_DIRECTIONS) < _PAIR_SHARE, np.arange(_DIRECTIONS)
    angles = paired * rng.uniform(0, np.pi, _DIRECTIONS)
    directions = np.zeros((_DIRECTIONS, coordinates.size))
    directions[every, used[second]] = np.sin(angles)
    directions[every, used[np.where(paired, first, every % len(used))]] = np.cos(angles)
    # Two entries span a plane, which the same number of features can cover only more coarsely.
    directions[paired] /= 3
    return directions / (_REACH * points.std(axis=0) + (points.std(axis=0) == 0))
