"""The gradient of the return along simulated paths, from nothing but the model's own `step`.

With its noise held fixed, a path is a deterministic function of the policy's weights. Finite
differences of `step` give each step's Jacobian. The derivative of the rest of the return is then
carried backwards along the path, as in backpropagation. This is the hindsight differentiable policy
optimisation of Alvo, Russo and Kanoria, without automatic differentiation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from falp.agents.common.numerics import in_chunks
from falp.agents.policies.network import ActionNetwork
from falp.agents.sampling.rollouts import smooth_step
from falp.envs.core.actions import within_limits
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_NUDGE = 0.02  # of a finite difference, in deviations of the entry. Whole entries move by one.
_JUST_BEYOND = 2e-4  # of an action: a few times the error with which its limit was found
_LEAK = 0.1  # the share of a gradient that reaches an action beyond its range, to bring it back
_PULL = 0.1  # of a typical gradient, on an action that has no effect; see `weight_gradients`
_FLOATS_AT_ONCE = 100_000


class Paths(NamedTuple):
    """Arrays of (steps, paths, ...)."""

    states: Array
    wanted: Array  # the network's outputs
    actions: Array  # those within the action space, before `allowed` cuts them back
    noise: Array
    terminated: Array


def simulated_paths(
    problem: Problem,
    network: ActionNetwork,
    states: Array,
    steps: int,
    jitter: float,
    rng: np.random.Generator,
) -> Paths:
    """A path that ends starts again. Whole actions are rounded at random, which keeps the mean."""
    rows, count, taken = problem.action_rows, len(states), []
    noise = problem.draw_noise(steps * count, rng)
    noise = noise.reshape(steps, count, *noise.shape[1:])
    jitters = jitter * network.scale * rng.normal(size=(steps, count, rows.size))
    rounding = rng.random(jitters.shape)
    for drawn, offsets, fractions in zip(noise, jitters, rounding, strict=True):
        wanted = network(states) + offsets
        actions = rows.clip(np.floor(wanted + fractions) if rows.integer else wanted)
        following, _, ended = problem.model.step(
            states, within_limits(problem, states, actions), drawn
        )
        taken.append((states, wanted, actions, ended))
        states = np.array(following, dtype=float)
        if ended.any():
            states[ended] = problem.model.initial_states(int(ended.sum()), rng)
    visited, wanted, actions, terminated = map(np.array, zip(*taken, strict=True))
    return Paths(visited, wanted, actions, noise, terminated)


def weight_gradients(
    problem: Problem, network: ActionNetwork, paths: Paths, counted: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Of the return in both layers, from the actions of the first `counted` steps.

    The later steps only show what those actions lead to.
    """
    steps, count, size = paths.states.shape
    rows, features = problem.action_rows, network.features(paths.states.reshape(-1, size))
    inputs, active = features[:, : size + 1], features[:, size + 1 :] > 0
    linear, hidden = network.second[:size], network.second[size + 1 :]
    (pullback, ineffective), inside = (
        _pullbacks(problem, network, paths, rng),
        rows.clip(paths.wanted),
    )
    free = inside == paths.wanted
    # The derivative of the return in the next state, and then in the step's own reward.
    ahead, by_action = np.zeros((count, size + 1)), np.empty(paths.wanted.shape)
    ahead[:, size] = 1.0
    carried = problem.discount * ~paths.terminated[:, :, None]
    active = active.reshape(steps, count, -1)
    for step in reversed(range(steps)):
        ahead[:, :size] *= carried[step]
        slopes = pullback(step, ahead)
        by_action[step] = slopes[:, size:]
        outputs = slopes[:, size:] * free[step] * network.scale
        reaction = outputs @ linear.T + (outputs @ hidden.T * active[step]) @ network.first[:size].T
        ahead[:, :size] = slopes[:, :size] + reaction / network.spread
    inwards = by_action * (inside - paths.wanted) > 0
    by_output = by_action * network.scale * np.where(free, 1.0, _LEAK * inwards)
    # An order for more than the supplier holds has no gradient, and could stay that large for good.
    # So an entry with no effect is pulled towards zero, until it has one again.
    idle = ineffective & (inside != 0)
    by_output = (by_output - _PULL * np.abs(by_output).mean() * np.sign(inside) * idle)[:counted]
    by_output, used = by_output.reshape(-1, rows.size), slice(counted * count)
    by_hidden = by_output @ hidden.T * active.reshape(len(features), -1)[used]
    return inputs[used].T @ by_hidden, features[used].T @ by_output


def _pullbacks(
    problem: Problem, network: ActionNetwork, paths: Paths, rng: np.random.Generator
) -> tuple[Callable[[int, Array], Array], Array]:
    """What carries a gradient back over a given step, and which action entries had no effect."""
    if (exact := problem.pullback) is not None:
        steps = list(zip(paths.states, paths.actions, paths.noise, strict=True))
        return lambda step, ahead: exact(*steps[step], ahead), np.zeros(paths.actions.shape, bool)
    jacobians = _jacobians(problem, network, paths, rng)
    ineffective = np.asarray(~jacobians[:, :, paths.states.shape[2] :].any(axis=3))
    return lambda step, ahead: (jacobians[step] @ ahead[:, :, None])[:, :, 0], ineffective


def _jacobians(
    problem: Problem, network: ActionNetwork, paths: Paths, rng: np.random.Generator
) -> Array:
    """(steps, paths, state and action entries, next state entries and the reward)."""
    steps, count, size = paths.states.shape
    points = np.concatenate([paths.states, paths.actions], axis=2).reshape(steps * count, -1)
    width, spaces = points.shape[1], (problem.state_rows, problem.action_rows)
    low, high = np.hstack([rows.low for rows in spaces]), np.hstack([rows.high for rows in spaces])
    whole = (points == np.rint(points)).all(axis=0) & (np.ptp(points, axis=0) > 0)
    whole |= np.repeat([rows.integer for rows in spaces], [size, width - size])
    # A random side makes the difference unbiased at a kink. At an edge, it is the inner side.
    nudges = np.where(whole, 1.0, _NUDGE * np.append(network.spread, network.scale))
    nudges = nudges * rng.choice([-1.0, 1.0], points.shape)
    nudges = np.where((points + nudges < low) | (points + nudges > high), -nudges, nudges)
    nudges = np.clip(points + nudges, low, high) - points
    if problem.horizon is not None:
        nudges[:, size - 1] = 0.0  # no action moves the date
    entries = np.arange(width)

    def part(points: Array, nudges: Array, noise: Array) -> Array:
        copies = np.repeat(points[:, None], width + 1, axis=1)
        copies[:, entries + 1, entries] += nudges
        copies = copies.reshape(-1, width)
        states = np.ascontiguousarray(copies[:, :size])
        actions = _limited(problem, states, copies[:, size:], size, width + 1)
        following, rewards, _ = smooth_step(
            problem, states, actions, np.repeat(noise, width + 1, 0)
        )
        results = np.column_stack([following, rewards]).reshape(len(points), width + 1, size + 1)
        changes = results[:, 1:] - results[:, :1]
        changes /= np.where(nudges == 0, 1.0, nudges)[:, :, None]
        return changes

    noise = paths.noise.reshape(len(points), *paths.noise.shape[2:])
    jacobians = in_chunks(part, _FLOATS_AT_ONCE // width**2, points, nudges, noise)
    return jacobians.reshape(steps, count, width, size + 1)


def _limited(problem: Problem, states: Array, wanted: Array, size: int, copies: int) -> Array:
    """`within_limits` for groups of nudged copies, of which the first is the point itself.

    Most nudges of the state move no limit. Two calls of `allowed` show that, and save a search.
    """
    if not problem.constrained:
        return wanted
    rows, allowed = problem.action_rows, problem.model.allowed
    actions = np.repeat(within_limits(problem, states[::copies], wanted[::copies]), copies, axis=0)
    moved = (np.arange(len(states)) % copies > size) | ~allowed(states, actions)
    row, entry = np.nonzero((actions != wanted) & ~moved[:, None])
    if len(row):
        beyond, cut = actions[row], (wanted - actions)[row, entry]
        step = 1.0 if rows.integer else _JUST_BEYOND * np.abs(wanted[row, entry])
        beyond[np.arange(len(row)), entry] += np.clip(cut, -step, step)
        moved[row[allowed(states[row], beyond)]] = True
    actions[moved] = within_limits(problem, states[moved], wanted[moved])
    return actions
