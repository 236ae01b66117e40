"""Gradient ascent on a network policy, for actions that are amounts.

It needs no value function, so its cost grows only slowly with the number of action entries. It
cannot see a jump in the rewards, such as a fixed charge; policy iteration is there for those.

With its noise held fixed, a path is a deterministic function of the policy's weights. Finite
differences of `step` give each step's Jacobian. The derivative of the rest of the return is then
carried backwards along the path, as in backpropagation. This is the hindsight differentiable policy
optimisation of Alvo, Russo and Kanoria, without automatic differentiation.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.features.recipe import least_squares_basis
from falp.agents.fit import Candidate, Policy
from falp.agents.from_steps.model import LearnedModel
from falp.agents.policies.actors import LEAST_SCALE, ActionNetwork, NetworkPolicy, state_units
from falp.agents.policies.values import PolicyEvaluator, ZeroValue
from falp.agents.runtime import progress
from falp.agents.runtime.numerics import Adam, in_chunks, ridge
from falp.agents.simulation.rollouts import smooth_step
from falp.agents.simulation.states import Exploring, visited_states
from falp.envs.core import Array, Problem, deadline, within_limits

_HIDDEN = 32  # units in the network
_VALUE_BANDWIDTHS = (0.3, 1.0, 2.0)  # of the features to which its values are fitted
_STATES = 3000  # visited ones, which set the network's units and on which its values are fitted
_RATE, _JITTER = 0.015, 0.3  # Adam's step and the noise on actions, in the network's units
_UPDATES = 150  # of the weights, in a round
_SMALL_STATE = 24  # entries, up to which the full step is taken
_COOLING = 0.5  # both shrink by this in each round that follows no large gain
_PATHS, _LEAST_PATHS = 32, 8  # in one update
_JACOBIAN_FLOATS = 8e6  # in one update. A large problem gets fewer paths, to stay near this
_NUDGE = 0.02  # of a finite difference, in deviations of the entry. Whole entries move by one.
_JUST_BEYOND = 2e-4  # of an action: a few times the error with which its limit was found
_LEAK = 0.1  # the share of a gradient that reaches an action beyond its range, to bring it back
_PULL = 0.1  # of a typical gradient, on an action that has no effect; see `weight_gradients`
_FLOATS_AT_ONCE = 100_000  # in one call of `step`, which keeps its temporaries in cache


class PathGradient(Stage):
    name = "path gradient"
    refines = True

    def propose(self, turn: Turn) -> StageCandidate:
        problem, rng, start = turn.job.problem, turn.rng, turn.start
        states = _noisy_visits(start, turn)
        network = _network_like(start, states, rng)
        updates = round(turn.share * _UPDATES)
        _ascend(problem, network, states, updates, _COOLING**turn.rounds, rng)
        return Candidate(with_values(problem, network, turn), None, {})


def imitation(policy: Policy, turn: Turn) -> ActionNetwork:
    return _network_like(policy, _noisy_visits(policy, turn), turn.rng)


def _noisy_visits(policy: Policy, turn: Turn) -> Array:
    noisy = Exploring(policy.problem, policy.decide, turn.rng, _JITTER)
    return visited_states(
        policy.problem, noisy, min(turn.plan.improvement_states, _STATES), turn.rng
    )


def with_values(problem: Problem, network: ActionNetwork, turn: Turn) -> NetworkPolicy:
    """The network's policy, with its own values or, with a horizon, those of the best so far."""
    policy = NetworkPolicy(problem, network, turn.best.value if turn.best else ZeroValue())
    if problem.horizon is not None and turn.best is not None:
        return policy
    states, count = _noisy_visits(policy, turn), turn.plan.n_features
    basis = least_squares_basis(problem, states, count, _VALUE_BANDWIDTHS, turn.rng)
    value = PolicyEvaluator(basis, states).temporal_difference(policy.decide(states))
    return replace(policy, value=value)


def _network_like(policy: Policy, states: Array, rng: np.random.Generator) -> ActionNetwork:
    """A network that acts as the policy does, in units that suit the states that it visits."""
    rows, actions, size = policy.problem.action_rows, policy.decide(states), states.shape[1]
    span = np.maximum(rows.high - rows.low, 1e-300)
    scale = np.maximum(actions.std(axis=0), LEAST_SCALE * np.abs(actions).mean(axis=0))
    scale = np.maximum(np.minimum(np.where(scale > 0, scale, span / 10), span / 4), rows.integer)
    centre, spread = state_units(states)
    if isinstance(policy, NetworkPolicy):
        return policy.network.in_units(centre, spread, scale)
    first = rng.normal(size=(size + 1, _HIDDEN)) / np.append(np.full(size, size**0.5), 1.5)[:, None]
    blank = np.zeros((size + 1 + _HIDDEN, rows.size))
    network = ActionNetwork(centre, spread, scale, first, blank)
    features, penalty = network.features(states), 1e-2 * (np.arange(len(blank)) != size)
    return replace(network, second=ridge(features, actions / scale, penalty))


def _ascend(
    problem: Problem,
    network: ActionNetwork,
    visited: Array,
    updates: int,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Move the weights in place. Paths go on from one update to the next, as the policy's would."""
    size, width = visited.shape[1], visited.shape[1] + problem.action_rows.size
    # An action's effect may pass through every entry of the state before it shows in a reward.
    counted = min(int(np.clip(3 * size, 16, 36)), problem.horizon or 36)
    count = int(np.clip(_JACOBIAN_FLOATS / (2 * counted * width**2), _LEAST_PATHS, _PATHS))
    states, weights = rng.choice(visited, count), (network.first, network.second)
    optimisers, usual = [Adam(layer) for layer in weights], 0.0
    # Adam moves every weight by about one step, so an action moves by more if it has more inputs.
    step = heat * _RATE * min(1, _SMALL_STATE / size)
    for update in range(1, updates + 1):
        if deadline.passed(grace=0.6):  # the rest is for fitting its values, and validation
            return
        progress.advance(1 / updates)
        paths = simulated_paths(problem, network, states, 2 * counted, heat * _JITTER, rng)
        gradients = weight_gradients(problem, network, paths, counted, rng)
        # A rare, huge gradient is cut down, since it would set Adam's scale for a long time.
        length = math.hypot(*map(np.linalg.norm, gradients))
        usual = 0.9 * usual + 0.1 * min(length, 3 * usual) if usual else length
        rate = step * min(update / 10, 1, 2 * (1 - update / (updates + 1)))
        for optimiser, gradient in zip(optimisers, gradients, strict=True):
            optimiser.descend(-gradient / (max(usual, length / 3) or 1.0), rate)
        states, again = paths.states[counted], rng.random(count) > problem.discount**counted
        if again.any():
            states[again] = problem.model.initial_states(int(again.sum()), rng)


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
    if isinstance(problem.model, LearnedModel) and not problem.action_rows.scalar:
        exact = problem.model.pullback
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
