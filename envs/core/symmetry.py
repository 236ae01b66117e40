"""Exchangeable state entries: sorting them, and testing that this changes nothing."""

from collections.abc import Iterator

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.noise import Expectation
from falp.envs.core.problem import Problem

SIGMAS = 6  # standard errors: a right hint fails a test with this margin once in a billion
_MAX_RELABELLED = 64  # up to this many actions, each is tried as the counterpart of an action


def canonical(problem: Problem, states: Array) -> Array:
    """Equivalent states, with the exchangeable entries in falling order."""
    if not problem.exchangeable:
        return states
    entries, ordered = _entries(problem), states.copy()
    ordered[:, entries] = np.sort(states[:, entries], axis=1)[:, ::-1]
    return ordered


def _entries(problem: Problem) -> slice | list[int]:
    entries = list(problem.exchangeable)
    span = range(entries[0], entries[-1] + 1)
    return slice(span.start, span.stop) if entries == list(span) else entries


def check_exchangeable(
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
    columns = np.column_stack([rewards, ended, canonical(problem, following) * ~ended[:, None]])
    columns = np.hstack([columns, np.abs(columns - weights @ columns)])
    means = weights @ columns
    errors = 0 if problem.finite is not None else np.sqrt(weights @ (columns - means) ** 2 / draws)
    return means, errors + 1e-8 * np.tile(np.abs(means[: len(means) // 2]), 2) + 1e-300


def _alike(one: tuple[Array, Array], other: tuple[Array, Array]) -> bool:
    return bool((np.abs(one[0] - other[0]) <= SIGMAS * np.hypot(one[1], other[1])).all())
