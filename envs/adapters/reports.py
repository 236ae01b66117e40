"""The `info` of steps, from an environment or a model, as a column for each entry."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from falp.envs.core import Array

# A longer array in an environment's `info` is more likely a picture than figures for a table.
_LONGEST_ARRAY = 100


def as_columns(reports: list[dict[str, Any]]) -> dict[str, Array]:
    """The numbers, short arrays and texts of an environment's steps. A missing number is NaN."""
    rows = [dict(_entries(report)) for report in reports]
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name, np.nan) for row in rows]
        has_text = any(isinstance(value, str) for value in values)
        columns[name] = np.array(values, dtype=object if has_text else None)
    return columns


def _entries(report: Mapping[str, Any]) -> list[tuple[str, Any]]:
    entries = list[tuple[str, Any]]()
    for name, value in report.items():
        if isinstance(value, numbers.Real | np.bool_ | str):
            entries.append((str(name), value))
        elif name != "action_mask" and isinstance(value, np.ndarray | list | tuple):
            items = value.ravel() if isinstance(value, np.ndarray) else value
            short = len(items) <= _LONGEST_ARRAY
            if short and all(isinstance(item, numbers.Real | np.bool_) for item in items):
                entries += zip(_indexed(name, len(items)), items, strict=True)
    return entries


def model_columns(model: Any, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
    """The model's `info`, checked. An entry with several numbers a row gets a column for each."""
    owner = f"{type(model).__name__}.info"
    report = model.info(states, actions, noise)
    if not isinstance(report, Mapping):
        raise ValueError(f"{owner} must return a dict of arrays; got {report!r:.80}")
    columns = dict[str, Array]()
    for name, given in report.items():
        values = np.array(given) if np.ndim(given) else np.full(len(states), given)
        if len(values) != len(states):
            raise ValueError(
                f"{owner}[{name!r}] has shape {values.shape} for {len(states)} states; give a "
                "value for each row"
            )
        values = values if values.dtype.kind in "biuf" else values.astype(object)
        by_entry = values.reshape(len(states), -1).T
        columns |= dict(zip(_indexed(name, len(by_entry)), by_entry, strict=True))
    return columns


def _indexed(name: Any, count: int) -> list[str]:
    return [str(name)] if count == 1 else [f"{name}[{entry}]" for entry in range(count)]
