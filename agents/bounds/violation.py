"""Searches for a value function's most violated Bellman constraint.

Both work in the unit cube that `Model.states_at` maps onto the reachable states, and take the best
candidate action at each state.

The violation at s is max_a r(s, a) + discount * E V(s') - V(s). One search is the compass search
that Kolda, Lewis and Torczon review in "Optimization by Direct Search" (2003). The other is the
paper's, by Metropolis chains.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from falp.agents.policies.bellman import Bellman, backup
from falp.agents.policies.search import candidate_actions
from falp.envs.core import Array, Problem
from falp.envs.core.actions import has_a_choice
from falp.utils.numerics import in_chunks

# Two quadratures with these numbers of points check the expectations.
_FINE = 2048
_COARSER = 512
# That check steps this many successors in all, or a fiftieth as many if the model loops in Python.
_SUCCESSORS = 1_000_000
_MAX_ACTIONS = 24


class Found(NamedTuple):
    points: Array
    violations: Array


def violations_at(bellman: Bellman, points: Array) -> Array:
    def part(points: Array) -> Array:
        states = bellman.problem.model.states_at(points)
        return bellman(states) - bellman.value(states)

    return in_chunks(part, 4096, points)


def refined(bellman: Bellman) -> Bellman:
    """The operator on a finer grid of actions. A search is already finer than any grid."""
    if bellman.searches:
        return bellman
    return Bellman(bellman.problem, bellman.value, candidate_actions(bellman.problem, refinement=4))


def scattered(count: int, size: int, rng: np.random.Generator) -> Array:
    """Points from uniform to all corners, since smooth functions stray most at the boundary."""
    overshoot = rng.choice([0.0, 0.15, 0.5, 2.0], (count, 1))
    return np.clip(rng.uniform(-overshoot, 1 + overshoot, (count, size)), 0, 1)


def points_of(problem: Problem, states: Array, rng: np.random.Generator) -> Array:
    """Points that `states_at` maps near these states. It has no inverse, so this searches."""
    spread = problem.model.sample_states(1000, rng).std(axis=0) + 1e-300

    def misses(points: Array) -> Array:
        return (((problem.model.states_at(points) - states) / spread) ** 2).sum(axis=1)

    points = np.full(states.shape, 0.5)
    best = misses(points)
    for stride in 0.3 * 0.7 ** np.arange(20):
        for step in (*np.eye(states.shape[1]), *-np.eye(states.shape[1])):
            trial = np.clip(points + stride * step, 0, 1)
            missed = misses(trial)
            points[missed < best] = trial[missed < best]
            best = np.minimum(missed, best)
    return points


def around(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Some of `points`, moved by anything from a little to several of their own deviations."""
    widths = rng.choice([0.1, 0.5, 1.0, 2.0, 4.0], (count, 1)) * np.maximum(
        points.std(axis=0), 0.01
    )
    return np.clip(rng.normal(rng.choice(points, count), widths), 0, 1)


def worst(found: Found, count: int) -> Found:
    order = np.argsort(-found.violations)[:count]
    return Found(found.points[order], found.violations[order])


def promising(
    bellman: Bellman, known: Array, scanned: int, count: int, rng: np.random.Generator
) -> Found:
    """Starting points: all the `known` ones, and the worst `count` of a fresh scan."""
    scan = scattered(scanned, known.shape[1], rng)
    points = np.vstack([known, worst(Found(scan, violations_at(bellman, scan)), count).points])
    return Found(points, violations_at(bellman, points))


def climb(
    bellman: Bellman, starts: Found, steps: int, rng: np.random.Generator, fixed: int = 0
) -> Found:
    """Climb from every start at once by compass search, which needs no gradient.

    Each entry has its own stride, which grows after a gain and otherwise turns and shrinks. The
    last `fixed` entries stay as they are.
    """
    points, best = starts.points.copy(), starts.violations.copy()
    strides = 0.2 * rng.choice([-1.0, 1.0], points.shape)
    for _ in range(steps):
        before = points.copy()
        for entry in range(points.shape[1] - fixed):
            stride, here = strides[:, entry], points[:, entry]
            stride[np.clip(here + stride, 0, 1) == here] *= -1
            trial = points.copy()
            trial[:, entry] = np.clip(here + stride, 0, 1)
            stride *= np.where(_keep_gains(bellman, points, best, trial), 1.5, -0.5)
        # Repeating the sweep's whole move follows ridges that no single entry can.
        _keep_gains(bellman, points, best, np.clip(2 * points - before, 0, 1))
    return Found(points, best)


def _keep_gains(bellman: Bellman, points: Array, best: Array, trial: Array) -> Array:
    violations = violations_at(bellman, trial)
    gains = violations > best
    points[gains], best[gains] = trial[gains], violations[gains]
    return gains


def markov_chains(
    bellman: Bellman, starts: Found, length: int, allowance: float, rng: np.random.Generator
) -> tuple[float, Found]:
    """The paper's estimate of the largest violation (last appendix), and where its chains end.

    Metropolis chains sample a density proportional to exp(violation / temperature). Their mean
    violation, plus the lemma's correction, bounds the largest one if they have mixed. They are
    cooled to the temperature at which that correction is about `allowance`.
    """
    points, current = starts.points.copy(), starts.violations.copy()
    count, size = points.shape
    hottest = max(float(current.std()), allowance)
    slope = 0.0
    samples = []
    temperature = allowance
    burn_in = length * 4 // 5
    for step in range(length):
        moves = rng.normal(size=points.shape) * 10 ** rng.uniform(-2.5, -0.5, (count, 1))
        moves *= rng.random(points.shape) < max(0.5, 1 / size)
        # A move is reflected at the cube's faces, which keeps the proposal symmetric.
        trial = 1 - np.abs(1 - np.abs(points + moves) % 2)
        proposed = violations_at(bellman, trial)
        if step < burn_in:
            distances = np.linalg.norm(trial - points, axis=1) + 1e-9
            slope = max(slope, float((np.abs(proposed - current) / distances).max()))
            coldest = allowance / _lemma_factor(size, slope / allowance, 1.0)
            temperature = hottest * (coldest / hottest) ** ((step + 1) / burn_in)
        accepted = proposed - current > temperature * np.log1p(-rng.random(count))
        points[accepted], current[accepted] = trial[accepted], proposed[accepted]
        if step >= burn_in:
            samples.append(current.mean())
    factor = _lemma_factor(size, slope / allowance, min(temperature / allowance, 1.0))
    return float(np.mean(samples) + temperature * factor), Found(points, current)


def _lemma_factor(size: int, slope: float, temperature: float) -> float:
    """Minus (Lambda + d log lambda) of the paper's lemma, for the unit cube."""
    log_ball = size * math.log(0.5 * math.sqrt(math.pi)) - gammaln(1 + size / 2)
    return float(1 - log_ball + slope * (0.5 + math.sqrt(size)) - size * math.log(temperature))


def finer_violation(
    bellman: Bellman, points: Array, starts: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """The largest violation under a far finer quadrature, and the most that it adds to a score.

    It looks at as many of `points` as it can afford, and at some starts and scattered states. The
    violation includes the finer rule's own error, as its difference from a coarser one shows it.
    """
    problem, value = bellman.problem, bellman.value
    if problem.finite and problem.finite.expectation.size <= problem.expectation.size:
        return 0.0, 0.0
    rules = [problem.fine_expectation(count) for count in (_FINE, _COARSER)]
    budget = _SUCCESSORS if problem.batched else _SUCCESSORS // 50
    # Many actions lie along a grid, where a few show how the error varies.
    actions = bellman.actions[:: -(-len(bellman.actions) // _MAX_ACTIONS)]
    actions = actions[::4] if bellman.closed_form else actions
    count = max(budget // (rules[0].size * (len(actions) + 1)), 8)
    spread = scattered(count // 4, points.shape[1], rng)
    states = np.vstack([problem.model.states_at(np.vstack([points[:count], spread])), starts[:4]])
    states = states[has_a_choice(problem, states)]
    best = bellman.best_actions(states)
    fine, coarser = (
        np.maximum(
            Bellman(problem, value, actions, rule)(states),
            backup(problem, value, states, best, rule),
        )
        for rule in rules
    )
    violations = fine + np.abs(fine - coarser) - value(states)
    errors = fine - bellman(states)
    # With no horizon, the violation already covers every state but the start.
    if problem.horizon is None:
        errors = errors[-len(starts[:4]) :]
    return float(violations.max()), max(float(errors.max()), 0.0)
