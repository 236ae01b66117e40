"""Quantiles of the states, the actions and the rewards over time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents.simulation.trial import Trial
from falp.apps.looking.entries import assorted
from falp.apps.looking.recording import Recording, record
from falp.envs.core import Array, Problem
from falp.utils import checks

QUANTILES = (0.1, 0.25, 0.75, 0.9)
MOST_PANELS = 24
# By default, a path with no horizon is shown for its effective horizon, within these limits.
_FEWEST_STEPS = 50
_MOST_STEPS = 200
# An entry with up to so many named values is shown as the share of paths that have each.
_MOST_LABELS = 8
# Unless the user chooses, bands are made for so many entries of the state and of the action.
_CANDIDATES = 16
# A time is left out if no more than this share of the episodes are still running.
_FEW_RUNNING = 0.02


@dataclass(frozen=True)
class Bands:
    """One policy's paths. It holds only lists, so that a benchmark can store it as JSON."""

    # Each column has a list for each of `QUANTILES`, and then one of means, with an entry for each
    # time. An entry is None if no step at that time has the column.
    columns: dict[str, list[list[float | None]]]
    # Each column is of the kind "state", "action" or "reward", or is one that the user "asked" for.
    kinds: dict[str, str]
    # These columns are only ever 0 or 1.
    flags: list[str]
    # This is the share of the episodes that are still running at each time.
    running: list[float]
    episodes: int
    # This says whether the state or the action has more entries than are among the columns.
    is_partial: bool


def bands_of(
    trial: Trial, episodes: int, seed: int | None, steps: int | None, show: Any = None
) -> Bands:
    horizon = trial.setting.horizon if isinstance(trial.setting, Problem) else None
    steps = steps or horizon or _usual_steps(trial.setting.discount)
    recording = record(trial, episodes, seed, steps, with_info=show is not None)
    table = {name: each for name, each in recording.columns().items() if each.dtype != object}
    # The date is left out, since it would only repeat the time.
    states = recording.state_entries.names[: -1 if horizon else None]
    actions = recording.action_entries.names
    if show is None:
        kinds = dict.fromkeys(assorted(states, _CANDIDATES), "state")
        kinds |= dict.fromkeys(assorted(actions, _CANDIDATES), "action")
        kinds["reward"] = "reward"
    else:
        kinds = dict.fromkeys(_asked(show, list(table)), "asked")
    drawn = {
        title: (kind, values)
        for name, kind in kinds.items()
        for title, values in _by_label(recording, name, table[name]).items()
    }
    running = np.bincount(recording.times) / episodes
    running = running[running > _FEW_RUNNING]
    return Bands(
        {name: _summaries(recording, values, len(running)) for name, (_, values) in drawn.items()},
        {name: kind for name, (kind, _) in drawn.items()},
        [name for name, (_, values) in drawn.items() if np.isin(values, (0, 1)).all()],
        running.tolist(),
        episodes,
        show is None and max(len(states), len(actions)) > _CANDIDATES,
    )


def _usual_steps(discount: float) -> int:
    effective_horizon = 1 / (1 - discount) if discount < 1 else np.inf
    return round(np.clip(effective_horizon, _FEWEST_STEPS, _MOST_STEPS))


def _by_label(recording: Recording, name: str, values: Array) -> dict[str, Array]:
    """Named values have no order and so no quantiles. Each gets a column that flags it instead."""
    for entries in (recording.state_entries, recording.action_entries):
        labels = list(entries.labels().items())
        if entries.names == [name] and 0 < len(labels) <= _MOST_LABELS:
            # With two values, the share of one says it all.
            labels = labels[1:] if len(labels) == 2 else labels
            return {f"{name} = {label}": values == level for level, label in labels}
    return {name: values}


def _asked(show: Any, columns: list[str]) -> list[str]:
    names = list(show) if np.iterable(show) and not isinstance(show, str) else [show]
    checks.whole("The length of show", len(names), 1, MOST_PANELS)
    return [checks.choice("column in show", name, columns) for name in names]


def _summaries(recording: Recording, values: Array, times: int) -> list[list[float | None]]:
    import pandas as pd

    by_time = pd.Series(values, dtype=float).groupby(recording.times)
    # The nearest value is one that occurred, which matters for whole numbers.
    rows = [by_time.quantile(share, interpolation="nearest") for share in QUANTILES]
    lists = [row.tolist()[:times] for row in (*rows, by_time.mean())]
    return [[each if np.isfinite(each) else None for each in row] for row in lists]
