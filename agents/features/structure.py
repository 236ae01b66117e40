"""Structure in a problem that trial steps reveal, and that features can use."""

from typing import NamedTuple

import numpy as np

from falp.agents.features.coordinates import Coordinates
from falp.agents.sampling.states import with_a_choice
from falp.envs.core.actions import random_actions
from falp.envs.core.checks import Array
from falp.envs.core.outcomes import stepped_outcomes
from falp.envs.core.problem import Problem

_PROBES = 400  # states
_NOISE_DRAWS = 8  # for each
_DIRECTIONS = 1000
_PAIR_SHARE = 0.3  # of the sparse features; the others see a single entry
_REACH = 0.3  # deviations of an entry over which the fastest feature's phase moves by a radian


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
    outcomes = stepped_outcomes(
        problem.model.step, states, random_actions(problem, states, rng), noise
    )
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
    drawn = problem.model.step(before, random_actions(problem, before, rng), noise)[0]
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
    changes = (coordinates(problem.model.step(states, actions, noise)[0]) - points)[:, used]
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
