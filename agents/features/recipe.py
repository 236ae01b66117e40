"""The recipes by which falp suits features to a problem, through trial steps.

A value function is a sum of future rewards, and each of those often depends on just one combination
of today's state entries. The cost of a shortage in three days, for example, depends on the sum of
the stock that will have arrived by then. That combination is the reward's gradient with respect to
today's state, with actions and noise held fixed. If the reward is a sum over parts, its gradient
mixes them all, but a move of one entry changes only the gradient of that entry's part. In many
dimensions, a few features along such directions fit far better than many in random ones. So most
features vary along one of them. The others vary in all, and cover what the trials do not show.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from falp.agents.core.defaults import Estimate
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import STRAIGHT_OFFSET, Fourier, SoftHinges
from falp.agents.simulation.rollouts import rollout
from falp.agents.simulation.states import with_a_choice
from falp.envs.core import Array, Problem, random_actions, within_limits
from falp.envs.core.actions import steppable
from falp.envs.core.noise import stepped_outcomes

# A ridge feature varies along one direction, and a dense one along all. This share of the cosines
# are ridges, since dense ones add noise to the choice of action.
_RIDGE_SHARE = 0.95
# The share is lower on a learned model, whose gradients are less sure.
_SMOOTHED_RIDGE_SHARE = 0.8
# With a horizon, this share of the cosines vary along one or two entries.
_SPARSE_SHARE = 0.7
# Whole-number states are mostly queues or machines, whose values depend on all entries together.
_WHOLE_SPARSE_SHARE = 0.25
# Least squares gets ridges half as fast as an LP's, since it can leave rare costs' kinks unfitted.
_SMOOTH_REACH = 0.9
# The dense features have these bandwidths, if ridges fit the detail.
_BESIDE_RIDGES = (0.1, 0.3)
# Hinges may bend at this many visited states, and at this many from all over the space.
_KNOTS = 500
_WIDE_KNOTS = 60
# An offset and a slope make a feature nearly linear: a very slow sine, or a far-off hinge.
_LINEAR_COSINE = (-np.pi / 2, 0.02)
_LINEAR_HINGE = (STRAIGHT_OFFSET, 1.0)
# Two ridges point the same way if the cosine of their angle exceeds this.
_SAME_WAY = 0.99
# Ridges are clustered if a usual one points the same way as this share of them all.
_MANY = 0.01
# Rewards count as piecewise linear if this share of their gradients survive a move of one entry.
_UNCHANGED_SHARE = 0.3
# Gradients are measured along this many paths, by finite differences with nudged copies of each.
_PATHS = 400
# The copies are at most this many, and the paths at most this long.
_COPIES = 6000
_MAX_STEPS = 16
# A regime has at most this many values, which is enough for the weeks of a year.
_MOST_REGIMES = 64
# Among more regimes than this, neighbours are usually alike.
_ABRUPT_REGIMES = 14
# This many directions are kept, for features to be drawn from.
_DIRECTIONS = 1000
# The test for redrawn entries steps this many states, each under this many draws of the noise.
_PROBES = 400
_NOISE_DRAWS = 8


class Mix(NamedTuple):
    """The share of the directions that is of each kind.

    Attributes:
        gradients: The gradients of later rewards.
        bends: The changes in those gradients when one entry moves.
        entries: Single entries of the state.
        random: Random directions.
    """

    gradients: float
    bends: float = 0.0
    entries: float = 0.0
    random: float = 0.0


_ALL_KINDS = Mix(gradients=0.25, bends=0.6, entries=0.1, random=0.05)
# Under linear dynamics, a later reward bends along its own gradient.
_AFFINE_KINDS = Mix(gradients=0.85, bends=0.1, entries=0.05)
# These suit a value that is nearly a sum over parts of the state.
_PARTS = Mix(gradients=0.0, bends=0.4, entries=0.6)
_PARTS_REACH = 0.3


def suited_family(
    plain: Fourier,
    coordinates: Coordinates,
    states: Array,
    reach: float,
    rng: np.random.Generator,
    spread: Array | None = None,
) -> Fourier:
    """`plain`, with directions that suit these states.

    The fastest feature's phase moves by a radian over `reach`, in units of `spread`. By default
    that is each entry's deviation over the states.
    """
    problem = coordinates.problem
    if problem.stopping is not None or problem.exchangeable:
        return plain
    if problem.horizon is not None or problem.state_rows.integer:
        share = _SPARSE_SHARE if problem.horizon else _WHOLE_SPARSE_SHARE
        along = trial_directions(coordinates, states, _PARTS, rng).rows
        reach = _PARTS_REACH
    else:
        along = trial_directions(coordinates, states, Mix(gradients=1.0), rng, spread=spread).rows
        # A learned model has smoothed its kinks away, so its ridges help without clustering.
        clustered = len(along) and _few_directions(along)
        share = _RIDGE_SHARE if clustered else _SMOOTHED_RIDGE_SHARE * problem.estimated
    return replace(plain, ridges=along / reach if share and len(along) else None, ridge_share=share)


def suited_hinges(
    coordinates: Coordinates, states: Array, actions: Array, wide: Array, rng: np.random.Generator
) -> SoftHinges:
    """Hinges for a policy that takes these actions at these states. A few bend at `wide` ones."""
    near, far = (
        coordinates(rng.choice(each, count))
        for each, count in ((states, _KNOTS), (wide, _WIDE_KNOTS))
    )
    # Random directions show how entries interact, but only where entries are few.
    mix = _ALL_KINDS._replace(random=max(_ALL_KINDS.random, 4 / coordinates.size**2))
    mix = _AFFINE_KINDS if coordinates.problem.affine else mix
    directions, kinked = trial_directions(coordinates, states, mix, rng, actions)
    directions = directions if len(directions) else np.eye(coordinates.size)
    spreads = (near @ directions.T).std(axis=0)[:, None]
    directions = directions / np.where(spreads > 1e-9, spreads, 1.0)
    # An affine problem's noise rounds off all its kinks, and narrow bends would only overfit.
    kinked = kinked and not coordinates.problem.affine
    return SoftHinges(directions, np.vstack([near, far]), kinked)


def least_squares_basis(
    problem: Problem,
    states: Array,
    count: int,
    bandwidths: tuple[float, ...],
    rng: np.random.Generator,
    dense: bool = True,
) -> Basis:
    """Features for a regression at these states. Unless `dense`, all have a chosen direction."""
    # The payoff is a useful coordinate, unless sorting the entries already reveals it.
    unsorted = problem.stopping is not None and not problem.exchangeable
    coordinates = Coordinates.standardised(problem, states, with_payoff=unsorted).isotropic()
    coordinates = coordinates.without(*redrawn_entries(problem, states, rng))
    size = coordinates.size
    reach = _SMOOTH_REACH / (2 if problem.states_repeat else 1)  # Whole units make more kinks.
    family = suited_family(Fourier(bandwidths), coordinates, states, reach, rng)
    if family.ridge_share == _RIDGE_SHARE:
        family = replace(family, bandwidths=_BESIDE_RIDGES)
        parameters = across_regimes(family.draw(count, size, rng), coordinates, states, rng)
        return Basis(family, parameters, coordinates)
    family = family if dense else replace(family, ridge_share=1.0)
    return with_linear_features(family, coordinates, count, rng)


def with_linear_features(
    family: Fourier | SoftHinges, coordinates: Coordinates, count: int, rng: np.random.Generator
) -> Basis:
    """Random features, of which the first few are nearly linear, each in one coordinate."""
    size = coordinates.size
    parameters = family.draw(count, size, rng)
    linear = min(size, count // 2)
    offset, slope = _LINEAR_HINGE if isinstance(family, SoftHinges) else _LINEAR_COSINE
    parameters[:linear, 0], parameters[:linear, 1:] = offset, slope * np.eye(linear, size)
    return Basis(family, parameters, coordinates)


class Directions(NamedTuple):
    """Directions for features, and whether the rewards look piecewise linear in the state."""

    rows: Array
    kinked: bool


def trial_directions(
    coordinates: Coordinates,
    states: Array,
    mix: Mix,
    rng: np.random.Generator,
    actions: Array | None = None,
    spread: Array | None = None,
) -> Directions:
    """Rows in these coordinates, which may be none if rewards show no direction.

    Each has length one, if every entry is measured in its `spread` over `states`. Half of the
    trial paths take some of `actions`, and the others random ones.
    """
    spread = states.std(axis=0) if spread is None else spread
    seen = np.abs(coordinates.axes[: states.shape[1]]).sum(axis=1) > 0
    spread = spread * np.pad(seen, (0, len(spread) - len(seen)))
    if not spread.any():
        return Directions(np.empty((0, coordinates.size)), kinked=False)
    first, second = _reward_gradients(coordinates.problem, states, spread, actions, rng) * spread
    single = np.eye(len(spread))[spread > 0]
    kinds = first, second - first, single, rng.normal(size=(_DIRECTIONS, len(single))) @ single
    # Gradients and bends below this length are only rounding errors.
    rounding = 1e-6 * np.abs(first).max(initial=0)
    floors = rounding, rounding, 0.0, 0.0
    found = []
    for rows, share, floor in zip(kinds, mix, floors, strict=True):
        lengths = np.linalg.norm(rows, axis=1)
        if (chances := np.sqrt(lengths) * (lengths > floor)).any():
            picks = rng.choice(len(rows), int(share * _DIRECTIONS), p=chances / chances.sum())
            found.append(rows[picks] / lengths[picks, None])
    directions = np.vstack([single[:0], *found]) / np.where(spread > 0, spread, np.inf)
    directions *= np.median(coordinates.stretch(states), axis=0)
    directions = directions[:, : len(coordinates.axes)] @ np.linalg.pinv(coordinates.axes).T
    return Directions(directions, _often_unchanged(first, second))


def _often_unchanged(before: Array, after: Array) -> bool:
    """Whether moving an entry often leaves a gradient as it was, as it does between kinks."""
    lengths = np.linalg.norm(before, axis=1)
    sloping = lengths > 1e-6 * lengths.max(initial=0)
    unchanged = np.linalg.norm(after - before, axis=1) < 1e-4 * lengths
    return bool((unchanged & sloping).sum() > _UNCHANGED_SHARE * sloping.sum())


def _reward_gradients(
    problem: Problem, states: Array, spread: Array, actions: Array | None, rng: np.random.Generator
) -> Array:
    """At some of `states`, and at the same with one entry moved: two tables with matching rows."""
    if isinstance(problem.model, Estimate):
        # The gradients of its uncertainty penalty would only point back to the log.
        problem = problem.model.unpenalised()
    rows = problem.state_rows
    size = len(spread)
    count = max(min(_PATHS, _COPIES // (size + 1)) // (1 if problem.batched else 4), 1)
    whole = (states % 1 == 0).all(axis=0)
    nudge = np.minimum(np.where(whole, 1.0, 1e-3 * spread), rows.high - rows.low) * (spread > 0)
    starts = np.stack([problem.canonical(rng.choice(states, count))] * 2)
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


def _few_directions(along: Array) -> bool:
    """Whether most of the ridges point the same way as many others.

    They do if rewards have kinks, which lie in a few directions and need high frequencies. They do
    not if rewards are smooth in all entries, and plain Fourier features then do better.
    """
    units = along / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-300)
    return bool(np.median((np.abs(units @ units.T) > _SAME_WAY).mean(axis=1)) > _MANY)


class Redrawn(NamedTuple):
    """State entries whose next value depends on the noise and the date alone, such as a request.

    A value function need not see them. Its mean over them is all that a lookahead needs, and that
    has fewer entries and no jumps between labels. `only_noise` says that the noise affects nothing
    else, so that one successor will do.
    """

    entries: tuple[int, ...]
    only_noise: bool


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
