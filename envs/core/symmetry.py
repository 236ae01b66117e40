"""Exchangeable state entries: sorting them, and testing that this changes nothing."""

from collections.abc import Iterator

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.model import Model, fine_quadrature, stepped_outcomes
from falp.envs.core.stopping import can_stop, continue_actions

_SIGMAS = 6
_MAX_RELABELLED = 64


def canonical(model: Model, states: Array) -> Array:
    """Equivalent states, with the exchangeable entries in falling order."""
    if not model.exchangeable:
        return states
    entries, ordered = _entries(model), states.copy()
    ordered[:, entries] = np.sort(states[:, entries], axis=1)[:, ::-1]
    return ordered


def _entries(model: Model) -> slice | list[int]:
    entries = list(model.exchangeable)
    span = range(entries[0], entries[-1] + 1)
    return slice(span.start, span.stop) if entries == list(span) else entries


def check_exchangeable(
    model: Model, states: Array, actions: Array, draws: int, rng: np.random.Generator
) -> None:
    """A shuffled state must have the same prospects, under the same action or a relabelled one."""
    name, entries = type(model).__name__, list(model.exchangeable)
    plain = range(model.state_rows.size - (model.horizon is not None))
    if len(set(entries)) < len(entries) or not set(entries) <= set(plain):
        raise ValueError(f"{name}.exchangeable must list distinct state entries from {plain}")
    rule = fine_quadrature(model, draws)
    if model.stop_action is not None:  # try both actions, for stopping shows only the payoff
        states = np.vstack([states, states])
        actions = continue_actions(model, len(states))
        actions[: len(states) // 2][can_stop(model, states[: len(states) // 2])] = model.stop_action
    for state, action in zip(states, actions, strict=True):
        order = np.roll(np.arange(len(entries)), rng.integers(1, max(len(entries), 2)))
        twin, known = state.copy(), _prospects(model, state, action, rule, draws)
        twin[entries] = state[entries][order]
        if not any(
            _alike(known, _prospects(model, twin, other, rule, draws))
            for other in _relabelled(model, action, order)
            if model.allowed(twin[None], other[None])[0]
        ):
            raise ValueError(
                f"{name}.exchangeable says that the states {state} and {twin} are alike, but "
                "step treats them differently. List only entries that play the same part."
            )


def _relabelled(model: Model, action: Array, order: Array) -> Iterator[Array]:
    yield action
    if len(action) == len(order):
        yield action[order]
    if model.action_rows.count <= _MAX_RELABELLED and model.stop_action is None:
        yield from model.action_rows.grid(_MAX_RELABELLED)


def _prospects(
    model: Model, state: Array, action: Array, rule: tuple[Array, Array], draws: int
) -> tuple[Array, Array]:
    """The mean and mean deviation of the reward, the end and the sorted next state, with errors."""
    following, rewards, ended, weights = (
        part[0] for part in stepped_outcomes(model, state[None], action[None], *rule)
    )
    columns = np.column_stack([rewards, ended, canonical(model, following) * ~ended[:, None]])
    columns = np.hstack([columns, np.abs(columns - weights @ columns)])
    means = weights @ columns
    errors = 0 if model.exact_outcomes else np.sqrt(weights @ (columns - means) ** 2 / draws)
    return means, errors + 1e-8 * np.tile(np.abs(means[: len(means) // 2]), 2) + 1e-300


def _alike(one: tuple[Array, Array], other: tuple[Array, Array]) -> bool:
    return bool((np.abs(one[0] - other[0]) <= _SIGMAS * np.hypot(one[1], other[1])).all())
