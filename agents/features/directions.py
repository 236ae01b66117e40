"""Directions for features to vary along, which trial steps reveal.

A value function is a sum of future rewards, and each of those often depends on just one combination
of today's state entries. The cost of a shortage in three days, for example, depends on the sum of
the stock that will have arrived by then. That combination is the reward's gradient with respect to
today's state, with actions and noise held fixed. If the reward is a sum over parts, its gradient
mixes them all, but a move of one entry changes only the gradient of that entry's part. In many
dimensions, a few features along such directions fit far better than many in random ones.
"""

from typing import NamedTuple

import numpy as np

from falp.agents.defaults import Estimate
from falp.agents.features.basis import Coordinates
from falp.agents.simulation.rollouts import rollout
from falp.agents.simulation.states import with_a_choice
from falp.envs.core import Array, Problem, random_actions, within_limits
from falp.envs.core.actions import steppable
from falp.envs.core.noise import stepped_outcomes
from falp.envs.core.symmetry import canonical

_SAME_WAY, _MANY = 0.99, 0.01  # a cosine, and a share of the ridges
_PATHS = 400  # along which gradients are measured
_COPIES, _MAX_STEPS = 6000, 16  # caps on the nudged copies of those paths, and on their length
_MOST_REGIMES = 64  # values of an entry, enough for the hours of a day or the weeks of a year
_ABRUPT_REGIMES = 14  # among more, neighbours are usually alike
_DIRECTIONS = 1000  # that are kept, for features to be drawn from
_PROBES = 400  # states
_NOISE_DRAWS = 8  # for each


class Mix(NamedTuple):
    """The share of the directions that is of each kind."""

    gradients: float  # of later rewards
    bends: float = 0.0  # the changes in those when one entry moves
    entries: float = 0.0  # single ones
    random: float = 0.0


def trial_directions(
    coordinates: Coordinates,
    states: Array,
    mix: Mix,
    rng: np.random.Generator,
    actions: Array | None = None,
    spread: Array | None = None,
) -> Array:
    """Rows in these coordinates, which may be none if rewards show no direction.

    Each has length one, if every entry is measured in its `spread` over `states`. Half of the
    trial paths take some of `actions`, and the others random ones.
    """
    spread = states.std(axis=0) if spread is None else spread
    seen = np.abs(coordinates.axes[: states.shape[1]]).sum(axis=1) > 0
    spread = spread * np.pad(seen, (0, len(spread) - len(seen)))
    if not spread.any():
        return np.empty((0, coordinates.size))
    first, second = _reward_gradients(coordinates.problem, states, spread, actions, rng) * spread
    single = np.eye(len(spread))[spread > 0]
    kinds = first, second - first, single, rng.normal(size=(_DIRECTIONS, len(single))) @ single
    floors, found = 1e-6 * np.array([np.abs(first).max(initial=0)] * 2 + [0, 0]), []
    for rows, share, floor in zip(kinds, mix, floors, strict=True):
        lengths = np.linalg.norm(rows, axis=1)
        if (chances := np.sqrt(lengths) * (lengths > floor)).any():
            picks = rng.choice(len(rows), int(share * _DIRECTIONS), p=chances / chances.sum())
            found.append(rows[picks] / lengths[picks, None])
    directions = np.vstack([single[:0], *found]) / np.where(spread > 0, spread, np.inf)
    directions *= np.median(coordinates.stretch(states), axis=0)
    return directions[:, : len(coordinates.axes)] @ np.linalg.pinv(coordinates.axes).T


def _reward_gradients(
    problem: Problem, states: Array, spread: Array, actions: Array | None, rng: np.random.Generator
) -> Array:
    """At some of `states`, and at the same with one entry moved: two tables with matching rows."""
    if isinstance(problem.model, Estimate):  # its penalty's gradients only point back to the log
        problem = problem.model.unpenalised()
    rows, size = problem.state_rows, len(spread)
    count = max(min(_PATHS, _COPIES // (size + 1)) // (1 if problem.batched else 4), 1)
    whole = (states % 1 == 0).all(axis=0)
    nudge = np.minimum(np.where(whole, 1.0, 1e-3 * spread), rows.high - rows.low) * (spread > 0)
    starts = np.stack([canonical(problem, rng.choice(states, count))] * 2)
    moved = rng.choice(np.flatnonzero(spread), count)
    starts[1, np.arange(count), moved] = states[rng.integers(len(states), size=count), moved]
    starts = np.minimum(starts, rows.high - nudge)[:, :, None]
    copies = (starts + np.vstack([np.zeros(size), np.diag(nudge)])).reshape(-1, size)
    if len(steppable(problem, copies)) < len(copies):
        return np.empty((2, 0, size))

    def shared(each: Array) -> Array:
        return np.repeat(np.concatenate([each, each]), size + 1, axis=0)

    def behaviour(copies: Array) -> Array:
        wanted = problem.action_rows.sample(count, rng)
        if actions is not None:
            wanted = np.where(rng.random((count, 1)) < 0.5, rng.choice(actions, count), wanted)
        return within_limits(problem, copies, shared(wanted))

    def noise(paths: Array) -> Array:
        return shared(problem.draw_noise(count, rng))

    gradients = []
    for step in rollout(problem, behaviour, copies, noise, min(size + 2, _MAX_STEPS), True):
        rewards = problem.discount**step.time * step.rewards.reshape(2, count, size + 1)
        gradients.append((rewards[..., 1:] - rewards[..., :1]) / np.where(nudge > 0, nudge, np.inf))
        ended = shared(step.terminated.reshape(2, count, size + 1).max(axis=(0, 2)))
        step.restart(ended, copies[ended])
    return np.concatenate(gradients, axis=1)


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
