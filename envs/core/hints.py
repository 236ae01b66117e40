"""Tests of a model's optional attributes and methods against its `step`."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from falp.envs.core.actions import random_actions, steppable
from falp.envs.core.model import AffineModel, is_falps_own
from falp.envs.core.noise import Expectation, NoiseCases, even_points, fine_cases
from falp.envs.core.problem import Problem, wrote
from falp.envs.core.stopping import Stopping
from falp.utils import checks
from falp.utils.checks import Array

_DRAWS = 2048  # for a mean; a sixteenth of them if the model loops in Python
_CONFIRMING_DRAWS = 2**18
_CELLS, _HALVINGS, _SOBOL_POINTS = 8192, 20, 65_536
_EDGE = 1e-12  # of the unit interval, where a quantile function is still finite
_ROUNDED, _RARE_SHARE, _CUT_OFF = 1e-4, 0.01, 1e-6  # errors that come from writing chances down
SIGMAS = 6  # standard errors: a right hint fails a test with this margin once in a billion
_MAX_RELABELLED = 64  # up to this many actions, each is tried as the counterpart of an action


def check_hints(problem: Problem, states: Array, actions: Array, rng: np.random.Generator) -> None:
    """Test every hint at these allowed pairs."""
    noise = problem.draw_noise(len(states), rng)
    _check_noise(problem, states, actions, noise)
    _check_starts(problem, rng)
    if problem.horizon is not None:
        _check_last_date(problem, states, rng)
    if problem.stopping is not None:
        check_stopping(problem, problem.stopping, states, rng)
    if wrote(problem.model, "is_terminal"):
        _check_terminal(problem, states, actions, noise)
    if problem.affine is not None:
        _check_affine(problem, problem.affine, states, actions, noise)
    if problem.knows_mean_rewards:
        _check_mean_rewards(problem, states[:64], actions[:64])
    if len(problem.exchangeable):
        _check_exchangeable(problem, states[:6], actions[:6], _draws(problem), rng)


def check_distribution_list(name: str, listed: Any) -> tuple[Array, Array]:
    if not (isinstance(listed, tuple | list) and len(listed) == 2):
        raise ValueError(f"{name} must return (rows, probabilities), or None")
    rows = checks.finite_array(f"{name}'s rows", listed[0])
    chances = checks.finite_array(f"{name}'s probabilities", listed[1], low=0)
    if chances.ndim != 1 or rows.shape[:1] != chances.shape or abs(chances.sum() - 1) > 1e-6:
        raise ValueError(
            f"{name} must give one probability for each row, summing to 1; got rows of shape "
            f"{rows.shape}, and {chances.size} that sum to {chances.sum():.9g}"
        )
    return rows.reshape(len(chances), -1), chances


def check_dates(problem: Problem, states: Array, following: Array, terminated: Array) -> None:
    dates, horizon = states[:, -1], problem.horizon or 0
    _require(
        problem,
        terminated | (following[:, -1] == dates + 1),
        states,
        "horizon is set, but step does not add one to the last state entry",
        "Keep the date there, or set horizon to None",
    )
    _require(
        problem,
        (dates >= 0) & (dates + ~terminated < horizon),
        states,
        f"horizon is {horizon}, but the dates do not run from 0 and end at {horizon - 1}",
        "Let step terminate there, or correct horizon",
    )


def check_stopping(
    problem: Problem, stopping: Stopping, states: Array, rng: np.random.Generator
) -> None:
    """The martingale dual is a bound only if all of this holds, so it tests its own paths too."""
    rows, stop = problem.action_rows, stopping.action
    if stop not in (0, 1) or not (rows.count == 2 and rows.size == 1 and rows.low[0] == 0):
        raise ValueError(
            f"{type(problem.model).__name__}.stop_action must be 0 or 1, of Discrete(2)"
        )
    count, remedy = len(states), "Correct step or may_stop, or set stop_action to None"
    noise, works = problem.draw_noise(count, rng), stopping.can_stop(states)
    stops, waiting = stopping.stop_actions(states), stopping.wait_actions(states)
    forbidden = ~problem.model.allowed(states, stops)
    stops[forbidden] = waiting[forbidden]
    stopped, payoffs, ended = problem.model.step(states, stops, noise)
    again = problem.model.step(states, stops, problem.draw_noise(count, rng))[1]
    waited, fees, over = problem.model.step(states, waiting, noise)
    alike = (ended == over) & (over | _close(stopped, waited).all(axis=1)) & (payoffs == 0)
    for holds, fault in (
        (ended | ~works, "that action does not end the episode"),
        (_close(payoffs, again), "that action's reward is random"),
        (payoffs >= 0, "that action's reward is negative"),
        (problem.model.allowed(states, waiting), "the other action is not allowed"),
        (fees == 0, "the other action's reward is not zero"),
        (works | alike, "the two actions differ although may_stop is False"),
    ):
        _require(problem, holds, states, f"stop_action is {stop}, but {fault}", remedy)
    fault = "expected_rewards differs from step's reward for stop_action"
    _require(problem, _close(stopping.payoffs(states), payoffs), states, fault, "Correct it")


def _check_noise(problem: Problem, states: Array, actions: Array, noise: Array) -> None:
    name = type(problem.model).__name__
    if problem.listed_noise is not None:
        # Rows must not depend on their place in the batch either.
        first = problem.model.step(states, actions, noise)
        second = problem.model.step(states[::-1], actions[::-1], noise[::-1])
        for one, other in zip(first, second, strict=True):
            _require(
                problem,
                _close(one, other[::-1]).reshape(len(states), -1).all(axis=1),
                states,
                "step gives two results for one state, action and noise",
                "Take all that is random from its noise argument, and set noise_dim to match",
            )
    if problem.noise_dim == 0:
        return
    listed, noise_dim = problem.listed_noise, problem.noise_dim
    # falp's own models draw their noise and list it from one source, and are tested for that.
    both = wrote(problem.model, "noise") and not is_falps_own(problem.model)
    if listed is not None and both and not _noise_agrees(listed, problem.model.noise, noise_dim):
        raise ValueError(
            f"{name}.noise_cases does not describe what noise draws; correct one of them, or "
            "leave out noise, which then draws from the cases"
        )
    if wrote(problem.model, "quadrature"):
        rows, weights = check_distribution_list(f"{name}.quadrature", problem.model.quadrature(64))
        fine, chances = problem.listed_noise or fine_cases(problem.noise, problem.noise_dim, _DRAWS)
        slack = 0.1 * (chances @ np.abs(fine - chances @ fine)) + 1e-6 * np.abs(chances @ fine)
        if (
            rows.shape[1:] != fine.shape[1:]
            or (np.abs(weights @ rows - chances @ fine) > slack).any()
        ):
            raise ValueError(f"{name}.quadrature has another mean than noise; correct or remove it")


def _check_starts(problem: Problem, rng: np.random.Generator) -> None:
    if problem.listed_starts is None or problem.listed_starts.draws is not None:
        return
    name = f"{type(problem.model).__name__}.initial_distribution"
    rows, chances, _ = problem.listed_starts
    draws = _CONFIRMING_DRAWS // 4 if problem.batched and len(chances) > 1 else 4 * _draws(problem)
    drawn = np.asarray(problem.model.initial_states(draws, rng), dtype=float)
    if rows.shape[1] != drawn.shape[1] or not frequencies_agree(rows, chances, drawn):
        raise ValueError(f"{name} does not describe initial_states; correct or remove it")


def _check_last_date(problem: Problem, states: Array, rng: np.random.Generator) -> None:
    states = states.copy()
    states[:, -1] = min((problem.horizon or 0) - 1, problem.state_rows.high[-1])
    if not len(states := steppable(problem, states)):
        return
    noise = problem.draw_noise(len(states), rng)
    following, _, terminated = problem.model.step(
        states, random_actions(problem, states, rng), noise
    )
    check_dates(problem, states, following, terminated)


def _check_terminal(problem: Problem, states: Array, actions: Array, noise: Array) -> None:
    following, rewards, terminated = problem.model.step(states, actions, noise)
    idle = (rewards == 0) & (terminated | problem.model.is_terminal(following))
    fault = "is_terminal is True, but step can still earn or lose"
    _require(
        problem, idle | ~problem.model.is_terminal(states), states, fault, "Correct or remove it"
    )


def _check_affine(
    problem: Problem, form: AffineModel, states: Array, actions: Array, noise: Array
) -> None:
    following, _, terminated = form.step(states, actions, noise)
    slack = 1e-6 * np.abs(following).max()
    agree = (np.abs(form.next_states(states, actions, noise) - following) <= slack).all(axis=1)
    _require(
        problem,
        agree & ~terminated,
        states,
        "step terminates, or moves otherwise than the affine form says,",
        "Correct drift, action_effect or noise_effect, or return None from affine_form",
    )


def _check_mean_rewards(problem: Problem, states: Array, actions: Array) -> None:
    claimed = problem.mean_rewards(states, actions)
    if np.shape(claimed) != (len(states),):
        raise ValueError(
            f"{type(problem.model).__name__}.expected_rewards must give a number for each row"
        )

    def agrees(rows: Array, draws: int) -> Array:
        rule = problem.finite.expectation if problem.finite else problem.fine_expectation(draws)
        outcomes = rule.outcomes(states[rows], actions[rows])
        means, sizes = outcomes.mean_rewards, (np.abs(outcomes.rewards) * outcomes.weights).sum(1)
        slack = 1e-6 * sizes + 1e-9 * sizes.max()
        if problem.finite is None:
            spread = (np.abs(outcomes.rewards - means[:, None]) * outcomes.weights).sum(axis=1)
            # Strata in one dimension are far more accurate than points in several.
            share = 0.01 if problem.noise_dim == 1 else SIGMAS / math.sqrt(draws) + 0.01
            slack += share * spread + 1e-3 * spread.mean()
        return np.abs(claimed[rows] - means) <= slack

    affordable = max(2_000_000 // (_draws(problem) * states.shape[1]), 4)
    rows = np.arange(min(len(states), affordable))
    # A rare, large reward can fool the quick test, so its complaints are confirmed.
    for row in rows[~agrees(rows, _draws(problem))][:3, None]:
        fault = "step's mean reward differs from expected_rewards" + (
            ", which is state_rewards plus action_rewards," if problem.affine else ""
        )
        draws = _CONFIRMING_DRAWS if problem.batched else 4 * _DRAWS
        _require(problem, agrees(row, draws), states[row], fault, "Correct or remove the hint")


def _draws(problem: Problem) -> int:
    return _DRAWS if problem.batched else _DRAWS // 16


def _close(one: Array, other: Array) -> Array:
    return np.isclose(one, other, rtol=1e-6, atol=0)


def _require(
    problem: Problem, holds: Array | np.bool, states: Array, fault: str, remedy: str
) -> None:
    if not holds.all():
        state = states[np.argmin(holds)]
        raise ValueError(f"{type(problem.model).__name__}.{fault} at the state {state}. {remedy}.")


def frequencies_agree(rows: Array, chances: Array, drawn: Array) -> bool:
    """Whether `drawn` could be a sample of these rows. A true one fails once in a billion."""
    expected, seen = _side_by_side((rows, chances * len(drawn)), (drawn, np.ones(len(drawn))))
    return bool((np.abs(seen - expected) <= 6 * np.sqrt(expected) + 7 * (expected > 0)).all())


def _noise_agrees(cases: NoiseCases, noise: Callable[[Array], Array], noise_dim: int) -> bool:
    """Far more precise than a sample could be, since we choose the uniform numbers."""

    def rows_at(uniform: Array) -> Array:
        return np.asarray(noise(uniform), dtype=float).reshape(len(uniform), -1)

    if rows_at(np.full((1, noise_dim), 0.5)).shape[1] != cases[0].shape[1]:
        return False
    if noise_dim == 1:
        listed, found = _side_by_side(cases, _measured(rows_at))
        slack = np.minimum(_ROUNDED, _RARE_SHARE * listed) + _CUT_OFF
        missable = (found == 0) & (listed < 1 / _CELLS)  # it may lie between two cells' edges
        slack += listed[missable].sum()
    else:
        drawn = rows_at(even_points(_SOBOL_POINTS, noise_dim))
        listed, found = _side_by_side(cases, (drawn, np.full(len(drawn), 1 / len(drawn))))
        slack = (5 * np.sqrt(listed * len(drawn)) + 1 + 4 * (listed > 0)) / len(drawn)
    return bool((np.abs(found - listed) <= slack).all())


def _measured(rows_at: Callable[[Array], Array]) -> NoiseCases:
    """Each row's share of the unit interval. A cell is halved for as long as its ends differ."""
    edges = np.linspace(_EDGE, 1 - _EDGE, _CELLS + 1)
    rows = rows_at(edges[:, None])
    for _ in range(_HALVINGS):
        jumps = np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1))
        if not len(jumps) or len(edges) > 32 * _CELLS:
            break
        middles = (edges[jumps] + edges[jumps + 1]) / 2
        edges = np.insert(edges, jumps + 1, middles)
        rows = np.insert(rows, jumps + 1, rows_at(middles[:, None]), axis=0)
    return rows[:-1], np.diff(edges)


def _side_by_side(one: NoiseCases, other: NoiseCases) -> tuple[Array, Array]:
    """The total weight that each list gives to each distinct row."""
    both, count = np.vstack([one[0], other[0]]).astype(np.float32), len(one[1])
    which = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    size = which.max() + 1
    return np.bincount(which[:count], one[1], size), np.bincount(which[count:], other[1], size)


def _check_exchangeable(
    problem: Problem, states: Array, actions: Array, draws: int, rng: np.random.Generator
) -> None:
    """A shuffled state must have the same prospects, under the same action or a relabelled one."""
    name, entries = type(problem.model).__name__, list(problem.exchangeable)
    plain = range(problem.state_rows.size - (problem.horizon is not None))
    if len(set(entries)) < len(entries) or not set(entries) <= set(plain):
        raise ValueError(f"{name}.exchangeable must list distinct state entries from {plain}")
    rule = problem.fine_expectation(draws)
    if (stopping := problem.stopping) is not None:
        # Stopping shows only the payoff and waiting only the moves, so both are tried.
        stops = states[stopping.can_stop(states)]
        actions = np.vstack([stopping.stop_actions(stops), stopping.wait_actions(states)])
        states = np.vstack([stops, states])
    for state, action in zip(states, actions, strict=True):
        order = np.roll(np.arange(len(entries)), rng.integers(1, max(len(entries), 2)))
        twin, known = state.copy(), _prospects(problem, state, action, rule, draws)
        twin[entries] = state[entries][order]
        if not any(
            _alike(known, _prospects(problem, twin, other, rule, draws))
            for other in _relabelled(problem, action, order)
            if problem.model.allowed(twin[None], other[None])[0]
        ):
            raise ValueError(
                f"{name}.exchangeable says that the states {state} and {twin} are alike, but "
                "step treats them differently. List only entries that play the same part."
            )


def _relabelled(problem: Problem, action: Array, order: Array) -> Iterator[Array]:
    yield action
    if len(action) == len(order):
        yield action[order]
    if problem.action_rows.count <= _MAX_RELABELLED and problem.stopping is None:
        yield from problem.action_rows.grid(_MAX_RELABELLED)


def _prospects(
    problem: Problem, state: Array, action: Array, rule: Expectation, draws: int
) -> tuple[Array, Array]:
    """The mean and mean deviation of the reward, the end and the sorted next state, with errors."""
    following, rewards, ended, weights = (
        part[0] for part in rule.outcomes(state[None], action[None])
    )
    columns = np.column_stack([rewards, ended, problem.canonical(following) * ~ended[:, None]])
    columns = np.hstack([columns, np.abs(columns - weights @ columns)])
    means = weights @ columns
    errors = 0 if problem.finite is not None else np.sqrt(weights @ (columns - means) ** 2 / draws)
    return means, errors + 1e-8 * np.tile(np.abs(means[: len(means) // 2]), 2) + 1e-300


def _alike(one: tuple[Array, Array], other: tuple[Array, Array]) -> bool:
    return bool((np.abs(one[0] - other[0]) <= SIGMAS * np.hypot(one[1], other[1])).all())
