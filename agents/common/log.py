"""Steps that were really taken, with no model behind them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.agents.storage.archive import saved
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.spaces import SpaceRows


@saved("log")
@dataclass(frozen=True, eq=False)
class Log:
    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    states: Array
    actions: Array
    rewards: Array
    successors: Array
    terminated: Array

    @classmethod
    def checked(cls, observation_space: Any, action_space: Any, columns: dict[str, Any]) -> "Log":
        """From a user's arrays, by the names of the fields."""
        observations = SpaceRows(observation_space, "observation")
        rows = {"states": observations, "successors": observations}
        rows["actions"] = SpaceRows(action_space, "action")
        arrays = {name: _column(name, value, rows.get(name)) for name, value in columns.items()}
        count = len(arrays["states"])
        for name, array in arrays.items():
            if len(array) != count:
                raise ValueError(
                    f"{name} has {len(array):,} rows but states has {count:,}; give one row of "
                    "each for every step"
                )
        if not count:
            raise ValueError("states is empty; give one row for every step")
        if len(bad := np.flatnonzero((arrays["terminated"] != 0) & (arrays["terminated"] != 1))):
            value = arrays["terminated"][bad[0]]
            raise ValueError(f"terminated is {value:g} in row {bad[0]}; it must be True or False")
        arrays["terminated"] = arrays["terminated"] == 1
        return cls(observation_space, action_space, **arrays)

    def __len__(self) -> int:
        return len(self.states)

    @property
    def columns(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.states, self.actions, self.rewards, self.successors, self.terminated

    def joined(self, later: "Log") -> "Log":
        both = map(np.concatenate, zip(self.columns, later.columns, strict=True))
        return Log(self.observation_space, self.action_space, *both)

    def same_as(self, other: "Log") -> bool:
        return all(map(np.array_equal, self.columns, other.columns))

    @property
    def starts(self) -> Array:
        """The states that do not follow from the row before. In a shuffled log, that is all."""
        follows = (self.states[1:] == self.successors[:-1]).all(axis=1) & ~self.terminated[:-1]
        first = np.append(True, ~follows)
        return self.states[first]


def _column(name: str, value: Any, space: SpaceRows | None) -> Array:
    array = checks.floats(name, value)
    width = 1 if space is None else space.size
    if array.shape[1:] != (width,) and not (array.ndim == 1 and (width == 1 or not len(array))):
        raise ValueError(f"{name} has shape {array.shape}; give a row of {width} for every step")
    array = array.reshape(len(array), width)
    if space is not None:
        return space.parse(array, name)[0]
    if len(bad := np.flatnonzero(~np.isfinite(array))):
        raise ValueError(f"{name} is {array[bad[0], 0]} in row {bad[0]}; correct or drop that row")
    return array[:, 0]
