"""Work out all that a figure of policies shows: their actions and values on a common slice."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from falp.agents.simulation.stepping import Stepped
from falp.agents.simulation.trial import Trial
from falp.apps.looking.answers import actions_at, values_on
from falp.apps.looking.entries import Entries
from falp.apps.looking.recording import Recording, record
from falp.apps.looking.slices import Request, Slice, choose_slice, is_masked
from falp.envs.core import Array, Problem
from falp.utils import checks

# The slice is chosen from so many paths. One with no horizon is followed for at most these steps.
_EPISODES = 100
_STEPS = 100
_REAL_EPISODES = 10
_REAL_STEPS = 500
# Whole numbers with no more values than this get a colour each.
_FEW_LEVELS = 4
_MOST_COLOURS = 10
_MOST_STATED = 12
MOST_ACTIONS = 8


@dataclass(frozen=True)
class Surface:
    """Heights over the points of one axis or two."""

    points: list[Array]
    heights: Array


@dataclass(frozen=True)
class Quantity:
    """An entry of the action, or the value, under each policy that has it."""

    name: str
    surfaces: dict[Any, Surface]
    is_action: bool = True
    is_whole: bool = False
    # If it has only a few values, these are their names.
    labels: dict[float, str] = field(default_factory=dict)


@dataclass(frozen=True)
class PolicyMap:
    policies: list[Any]
    axis_names: list[str]
    # These name the values along a single axis, if they have names.
    tick_labels: dict[float, str]
    quantities: list[Quantity]
    # These sentences say which slice is shown.
    caption: list[str]


def policy_map(
    trials: dict[Any, Trial], request: Request, action: Any, value: bool, seed: int | None
) -> PolicyMap:
    setting = next(iter(trials.values())).setting
    state_entries, action_entries = Entries.of(setting)
    given = _given_actions(action_entries, action)
    recordings = {name: _paths(trial, seed) for name, trial in trials.items()}
    everything = list(range(len(action_entries.names)))
    plane = choose_slice(
        list(trials.values()), list(recordings.values()), request, given or everything
    )
    grid = plane.grid
    answers = {name: _actions_on(trials[name], recordings[name], plane) for name in trials}
    if all(np.isnan(each).all() for each in answers.values()):
        raise ValueError(
            "No decision can be made on this slice: its states are terminal, or cannot be "
            f"reached. Change at or limits. {_held_entries(state_entries, plane)}"
        )
    shown = given or _liveliest(answers, recordings, 3 if len(trials) == 1 else 2)
    quantities = [
        Quantity(
            action_entries.names[entry],
            {name: Surface(plane.points, each[..., entry]) for name, each in answers.items()},
            is_whole=action_entries.rows.integer,
            labels=_action_labels(setting, action_entries, entry),
        )
        for entry in shown
    ]
    values = {}
    for name, trial in trials.items():
        if value and (found := values_on(trial, grid)) and not np.isnan(found[1]).all():
            points = [each[kept] for each, kept in zip(plane.points, found[0], strict=True)]
            values[name] = Surface(points, found[1])
    if values:
        relative = all(getattr(trials[name].policy.policy, "average", False) for name in values)
        quantities.append(Quantity("relative " * relative + "value", values, is_action=False))
    notes = [_held_entries(state_entries, plane)]
    if is_masked(setting):
        notes = ["The actions are those taken on simulated paths, whatever the other entries were."]
    elif any(np.isnan(each).any() for each in answers.values()):
        notes.append("Blank states are terminal, or cannot be reached.")
    if len(shown) < len(everything):
        notes.append(f"This shows {len(shown)} of the action's {len(everything)} entries.")
    axis_names = [state_entries.names[entry] for entry in plane.axes]
    caption = [note for note in notes if note]
    return PolicyMap(list(trials), axis_names, state_entries.labels(), quantities, caption)


def _given_actions(entries: Entries, action: Any) -> list[int]:
    if action is None:
        return []
    listed = action if isinstance(action, list | tuple | range) else [action]
    checks.whole("The length of action", len(listed), 1, MOST_ACTIONS)
    return [entries.position("action", entry) for entry in listed]


def _paths(trial: Trial, seed: int | None) -> Recording:
    setting = trial.setting
    if isinstance(setting, Stepped):
        return record(trial, _REAL_EPISODES, seed, _REAL_STEPS, with_info=False)
    return record(trial, _EPISODES, seed, setting.horizon or _STEPS, with_info=False)


def _actions_on(trial: Trial, recording: Recording, plane: Slice) -> Array:
    grid = plane.grid
    if not is_masked(trial.setting):
        return actions_at(trial, grid.reshape(-1, grid.shape[-1])).reshape(*grid.shape[:-1], -1)
    actions = np.full((*grid.shape[:-1], recording.actions.shape[1]), np.nan)
    cells = []
    inside = np.ones(len(recording.states), dtype=bool)
    for entry, points in zip(plane.axes, plane.points, strict=True):
        values = recording.states[:, entry]
        cells.append(np.searchsorted((points[1:] + points[:-1]) / 2, values))
        inside &= (values >= points[0]) & (values <= points[-1])
    actions[tuple(each[inside] for each in cells)] = recording.actions[inside]
    return actions


def _liveliest(answers: dict[Any, Array], recordings: dict[Any, Recording], most: int) -> list[int]:
    """The entries of the action that vary most over the slice, as a share of their ranges."""
    sliced = np.vstack([each.reshape(-1, each.shape[-1]) for each in answers.values()])
    sliced = sliced[~np.isnan(sliced).any(axis=1)]
    ranges = np.ptp(np.vstack([sliced, *(each.actions for each in recordings.values())]), axis=0)
    # An entry that a solver holds at zero still varies by its rounding errors.
    shares = sliced.std(axis=0) / np.where(ranges > 1e-9 * ranges.max(), ranges, np.inf)
    order = np.argsort(-shares, kind="stable")[:most]
    if len(shares) > most:
        order = order[: max(np.count_nonzero(shares[order] > 1e-6), 1)]
    return sorted(order.tolist())


def _action_labels(setting: Problem | Stepped, entries: Entries, entry: int) -> dict[float, str]:
    rows = entries.rows
    if entries.value_names:
        return entries.labels() if len(entries.value_names) <= _MOST_COLOURS else {}
    if isinstance(setting, Problem) and setting.stopping:
        stop = setting.stopping.action
        return {1 - stop: "wait", stop: entries.names[0] if setting.model.action_names else "stop"}
    if rows.integer and rows.high[entry] - rows.low[entry] < _FEW_LEVELS:
        return {level: f"{level:g}" for level in np.arange(rows.low[entry], rows.high[entry] + 1)}
    return {}


def _held_entries(entries: Entries, plane: Slice) -> str:
    held = [entry for entry in range(len(entries.names)) if entry not in plane.axes]
    # Those that the user chose are stated first, in case there is no room for all.
    held.sort(key=lambda entry: entry not in plane.chosen)
    stated = [f"{entries.names[entry]} = {plane.anchor[entry]:.6g}" for entry in held]
    if len(stated) > _MOST_STATED:
        stated[_MOST_STATED:] = [f"and {len(stated) - _MOST_STATED} more at a typical state"]
    return f"Held fixed: {', '.join(stated)}." if stated else ""
