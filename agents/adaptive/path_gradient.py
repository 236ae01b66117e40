"""Gradient ascent on a network policy, for actions that are amounts.

It needs no value function, so its cost grows only slowly with the number of action entries. It
cannot see a jump in the rewards, such as a fixed charge; policy iteration is there for those.

With its noise held fixed, a path is a deterministic function of the policy's weights. Finite
differences of `step` give each step's Jacobian. The derivative of the rest of the return is then
carried backwards along the path, as in backpropagation. This is the hindsight differentiable policy
optimisation of Alvo, Russo and Kanoria, without automatic differentiation.

Write s' = f(s, a) for a step, r for its reward and a = p(s) for the policy. The derivative of the
return in the state is then g(s) = d/ds [r(s, p(s))] + discount * g(s') d/ds [f(s, p(s))]. The
product of g(s') with a step's Jacobian is called a pullback. The weights follow Adam (Kingma and
Ba, 2015).
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from falp.agents.adaptive.actor_critic import suits_an_actor
from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.adaptive.networks import network_like, noisy_visits, with_values
from falp.agents.core.fit import Candidate
from falp.agents.core.training import Job
from falp.agents.from_steps.model import LearnedModel
from falp.agents.policies.actors import ActionNetwork
from falp.agents.policies.search import searches
from falp.agents.simulation.rollouts import Score, restarting, rollout, smooth_step
from falp.envs.core import Array, Problem, within_limits
from falp.envs.core.actions import are_amounts
from falp.utils import deadline, progress
from falp.utils.numerics import Adam, in_chunks

# These two are in the network's units. The first is Adam's step size.
_STEP_SIZE = 0.015
# This is the noise on the actions.
_JITTER = 0.3
# The paths' mean reward may drop this many standard errors below its best before `_Guard` acts.
_FALL_IN_STDERRS = 8
# A round updates the weights this many times.
_UPDATES = 150
# It makes only this share of the updates if it just gives the actor-critic a start.
_OPENING = 0.4
# A state with at most this many entries gets the full step size.
_SMALL_STATE = 24
# One update follows this many paths, or on a large problem as few as the second number.
_PATHS = 32
_LEAST_PATHS = 8
# In later rounds the number of paths grows by at most this factor.
_MOST_GROWTH = 2
# A large problem gets fewer paths, so that one update's Jacobians hold about this many numbers.
_JACOBIAN_FLOATS = 8e6
# A finite difference moves an entry by this many standard deviations. Whole entries move by one.
_NUDGE = 0.02
# To test a limit, an action moves beyond it by this share of its height above its lowest value.
# That is a few times the error with which the limit was found.
_JUST_BEYOND = 2e-4
# This share of a gradient reaches an action that is beyond its range, to bring it back.
_LEAK = 0.1
# An action with no effect is pulled by this share of a typical gradient. See `weight_gradients`.
_PULL = 0.1
# Effects cancel if they leave this share, which is a finite difference's error.
_CANCELLED = 0.1
# One call of `step` gets this many numbers, which keeps its temporaries in cache.
_FLOATS_AT_ONCE = 100_000


class PathGradient(Method):
    name = "path gradient"

    def applies(self, job: Job) -> bool:
        problem = job.problem
        if problem.estimated:
            return leads_on_a_learned_model(job)
        return are_amounts(problem.action_rows) and problem.batched

    def propose(self, turn: Turn) -> Proposal:
        problem = turn.job.problem
        start = turn.start
        states = noisy_visits(start, turn)
        network = network_like(start, states, turn.rng)
        # On a smooth problem the actor-critic is quicker and finer, and needs only a start.
        smooth = problem.finite is None or problem.action_rows.integer
        opening = smooth and suits_an_actor(problem) and not problem.estimated
        _ascend(problem, network, states, int(_UPDATES * (_OPENING if opening else 1)), turn)
        return Candidate(with_values(problem, network, turn), None, {}, converged=opening)


def leads_on_a_learned_model(job: Job) -> bool:
    """Whether path gradients take the place of an LP and its lookahead there.

    A search among several amounts would run the model's network hundreds of times a decision. And
    noise will take a policy beyond a log, where no real episode tests it. A network goes on there
    as it does within the log, whereas a lookahead on values that no step supports goes wild.
    """
    problem, model = job.problem, job.problem.model
    if not (isinstance(model, LearnedModel) and are_amounts(problem.action_rows)):
        return False
    return searches(problem) or (job.log is not None and model.noisy)


def _ascend(
    problem: Problem, network: ActionNetwork, visited: Array, updates: int, turn: Turn
) -> None:
    """Move the weights in place. Paths go on from one update to the next."""
    rng = turn.rng
    size = visited.shape[1]
    width = visited.shape[1] + problem.action_rows.size
    # An action's effect may pass through every entry of the state before it shows in a reward.
    counted = min(int(np.clip(3 * size, 16, 36)), problem.horizon or 36)
    count = int(np.clip(_JACOBIAN_FLOATS / (2 * counted * width**2), _LEAST_PATHS, _PATHS))
    # Small steps pay only if the gradient's noise is small too, so the paths grow as they shrink.
    count = int(count * turn.effort * min(1 / turn.step_size, _MOST_GROWTH))
    states, weights = rng.choice(visited, count), (network.first, network.second)
    optimisers = [Adam(layer) for layer in weights]
    usual = 0.0
    guard = _Guard(weights)
    # Adam moves every weight by about one step, so an action moves by more if it has more inputs.
    step = turn.step_size * _STEP_SIZE * min(1, _SMALL_STATE / size)
    for update in range(1, updates + 1):
        # The rest of the grace is left for fitting the policy's values, and for validation.
        if deadline.passed(grace=0.6):
            break
        progress.advance(1 / updates)
        paths = simulated_paths(
            problem, network, states, 2 * counted, turn.step_size * _JITTER, rng
        )
        if (before := guard.after_a_fall(paths)) is not None:
            states = before
            step = step / 2
            optimisers = [Adam(layer) for layer in weights]
            continue
        gradients = weight_gradients(problem, network, paths, counted, rng)
        # A rare, huge gradient is cut down, since it would set Adam's scale for a long time.
        length = math.hypot(*map(np.linalg.norm, gradients))
        usual = 0.9 * usual + 0.1 * min(length, 3 * usual) if usual else length
        rate = step * min(update / 10, 1, 2 * (1 - update / (updates + 1)))
        for optimiser, gradient in zip(optimisers, gradients, strict=True):
            optimiser.descend(-gradient / (max(usual, length / 3) or 1.0), rate)
        states = paths.states[counted]
        again = rng.random(count) > problem.discount**counted
        if again.any():
            states[again] = problem.model.initial_states(int(again.sum()), rng)


class _Guard:
    """Restore the weights if the rewards collapse, as when a feedback starts to oscillate.

    Gradients are useless there, so the search would seldom find its own way back.
    """

    def __init__(self, weights: Sequence[Array]) -> None:
        self._weights = weights
        self._recent = deque[Score](maxlen=5)
        self._best: tuple[float, float, list[Array], Array] | None = None

    def after_a_fall(self, paths: "Paths") -> Array | None:
        """After a collapse, restore the best weights and return their paths' first states."""
        self._recent.append(Score.of(paths.rewards.mean(axis=0)))
        # Medians over the last few updates are not swayed by one path's luck.
        level, error = np.median([(each.mean, each.stderr) for each in self._recent], axis=0)
        if self._best is None or (level > self._best[0] and self._recent[-1].mean >= level):
            self._best = level, error, [layer.copy() for layer in self._weights], paths.states[0]
        best, error, layers, states = self._best
        # Without noise there is no standard error by which to judge a fall.
        if not error or level >= best - _FALL_IN_STDERRS * error:
            return None
        for layer, kept in zip(self._weights, layers, strict=True):
            layer[:] = kept
        self._recent.clear()
        self._best = None
        return states.copy()


class Paths(NamedTuple):
    """Simulated paths. The first two axes of each array are the step and the path."""

    states: Array
    # These are the network's outputs.
    wanted: Array
    # These are the outputs within the action space, before `allowed` cuts them back.
    actions: Array
    noise: Array
    rewards: Array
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
    rows = problem.action_rows
    count = len(states)
    chosen = list[tuple[Array, Array]]()
    noise = problem.draw_noise(steps * count, rng)
    noise = noise.reshape(steps, count, *noise.shape[1:])
    jitters = jitter * network.scale * rng.normal(size=(steps, count, rows.size))
    rounding = rng.random(jitters.shape)

    def behaviour(states: Array) -> Array:
        wanted = network(states) + jitters[len(chosen)]
        actions = rows.clip(np.floor(wanted + rounding[len(chosen)]) if rows.integer else wanted)
        chosen.append((wanted, actions))
        return within_limits(problem, states, actions)

    path = rollout(problem, behaviour, states, lambda paths: noise[len(chosen)], steps)
    taken = [(s.states, s.rewards, s.terminated) for s in restarting(problem, path, rng)]
    visited, earned, terminated = map(np.array, zip(*taken, strict=True))
    wanted, actions = map(np.array, zip(*chosen, strict=True))
    return Paths(visited, wanted, actions, noise, earned, terminated)


def weight_gradients(
    problem: Problem, network: ActionNetwork, paths: Paths, counted: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The return's gradient in both layers, through the actions of the first `counted` steps.

    The later steps only show what those actions lead to.
    """
    steps, count, size = paths.states.shape
    rows = problem.action_rows
    features = network.features(paths.states.reshape(-1, size))
    width = len(network.first)
    inputs = features[:, :width]
    active = features[:, width:] > 0
    linear, hidden = network.second[:size], network.second[width:]
    pullback, ineffective, scaled_down = _pullbacks(problem, network, paths, rng)
    inside = rows.clip(paths.wanted)
    free = inside == paths.wanted
    # `ahead` holds the derivative of the return in the next state, and then in the step's reward.
    ahead = np.zeros((count, size + 1))
    by_action = np.empty(paths.wanted.shape)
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
    # So an entry with no effect is pulled towards the side on which it has one.
    by_output = by_output[:counted]
    idle = np.nonzero(ineffective[:counted])
    by_output[idle] += _PULL * np.abs(by_output).mean() * _effective_side(problem, paths, idle)
    # The same goes for a whole action that is scaled down to a limit which its entries share.
    by_output -= _PULL * np.abs(by_output).mean() * scaled_down[:counted, :, None]
    by_output = by_output.reshape(-1, rows.size)
    used = slice(counted * count)
    by_hidden = by_output @ hidden.T * active.reshape(len(features), -1)[used]
    return inputs[used].T @ by_hidden, features[used].T @ by_output


def _effective_side(problem: Problem, paths: Paths, idle: tuple[Array, ...]) -> Array:
    """Give each entry 1 if only its highest value changes the step, and -1 if its lowest does."""
    (*at, entries), rows = idle, problem.action_rows
    if not len(entries):
        return np.empty(0)
    states, actions, noise = (
        np.concatenate([part[*at]] * 3) for part in (paths.states, paths.actions, paths.noise)
    )
    moved = np.arange(len(entries), len(actions)), np.tile(entries, 2)
    actions[moved] = np.append(rows.low[entries], rows.high[entries])
    following, rewards, _ = smooth_step(
        problem, states, within_limits(problem, states, actions), noise
    )
    usual, low, high = np.split(np.column_stack([following, rewards]), 3)
    return 1.0 * (high != usual).any(axis=1) - (low != usual).any(axis=1)


def _pullbacks(
    problem: Problem, network: ActionNetwork, paths: Paths, rng: np.random.Generator
) -> tuple[Callable[[int, Array], Array], Array, Array]:
    """What carries a gradient back over a given step, and where a change of action has no effect.

    That is given for each entry of each action, and then for a scaling of the whole action.
    """
    if isinstance(problem.model, LearnedModel) and not problem.action_rows.scalar:
        exact = problem.model.pullback
        steps = list(zip(paths.states, paths.actions, paths.noise, strict=True))
        never = np.zeros(paths.actions.shape, bool)
        return lambda step, ahead: exact(*steps[step], ahead), never, never[:, :, 0]
    jacobians = _jacobians(problem, network, paths, rng)
    by_action = jacobians[:, :, paths.states.shape[2] :]
    ineffective = np.asarray(~by_action.any(axis=3))
    amounts = paths.actions - problem.action_rows.low
    net, gross = (
        np.einsum("ijk,ijkl->ijl", amounts, each) for each in (by_action, np.abs(by_action))
    )
    scaled_down = (np.abs(net) <= _CANCELLED * gross).all(axis=2) & gross.any(axis=2)
    return (
        lambda step, ahead: (jacobians[step] @ ahead[:, :, None])[:, :, 0],
        ineffective,
        scaled_down,
    )


def _jacobians(
    problem: Problem, network: ActionNetwork, paths: Paths, rng: np.random.Generator
) -> Array:
    """Differentiate each step by finite differences.

    The axes are the step, the path, the entries of the state and the action, and the entries of the
    next state followed by the reward.
    """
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
        # No action moves the date.
        nudges[:, size - 1] = 0.0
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
    rows = problem.action_rows
    allowed = problem.model.allowed
    actions = np.repeat(within_limits(problem, states[::copies], wanted[::copies]), copies, axis=0)
    moved = (np.arange(len(states)) % copies > size) | ~allowed(states, actions)
    row, entry = np.nonzero((actions != wanted) & ~moved[:, None])
    if len(row):
        beyond = actions[row]
        cut = (wanted - actions)[row, entry]
        step = 1.0 if rows.integer else _JUST_BEYOND * (wanted - rows.low)[row, entry]
        beyond[np.arange(len(row)), entry] += np.clip(cut, -step, step)
        moved[row[allowed(states[row], beyond)]] = True
    actions[moved] = within_limits(problem, states[moved], wanted[moved])
    return actions
