"""Keep the steps of a trial, unless they would be too many."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falp.agents.simulation.rollouts import EPISODE_STEPS
from falp.agents.simulation.stepping import Stepped
from falp.agents.simulation.trial import Steps, Trial
from falp.apps.looking.entries import OWN_COLUMNS, Entries, distinct
from falp.envs.core import Array, Problem
from falp.envs.core.problem import TranslatedModel
from falp.utils.machine import free_memory

MAX_CELLS = 200_000_000
# A cell takes eight bytes, and is held about three times over while the table is put together.
_CELL_BYTES = 24
# A few short episodes show whether they end well before they are cut off.
_PILOT_EPISODES = 8
_PILOT_STEPS = 200


@dataclass(frozen=True)
class Recording:
    """Every array has a row for each step, in the order of episodes and then of time."""

    state_entries: Entries
    action_entries: Entries
    episodes: Array
    times: Array
    states: Array
    actions: Array
    rewards: Array
    info: dict[str, Array]

    def columns(self) -> dict[str, Array]:
        columns = {"episode": self.episodes, "time": self.times}
        for entries, rows in (self.state_entries, self.states), (self.action_entries, self.actions):
            values = rows.astype(np.int64) if entries.rows.integer else rows
            columns |= dict(zip(entries.names, values.T, strict=True))
        columns["reward"] = self.rewards
        names = distinct(self.info, set(columns), "info")
        return columns | dict(zip(names, self.info.values(), strict=True))


def record(
    trial: Trial, episodes: int, seed: int | None, steps: int | None, with_info: bool = True
) -> Recording:
    state_entries, action_entries = Entries.of(trial.setting)
    width = len(OWN_COLUMNS) + len(state_entries.names) + len(action_entries.names)
    room = _Room(trial, episodes, steps)
    room.require_for_all(width)
    parts = list[tuple[Array, ...]]()
    reports = list[dict[str, Array]]()
    rows = 0

    def keep(some: Steps) -> None:
        nonlocal rows
        reports.append(some.info() if with_info else {})
        # Only a step can tell how many columns its `info` adds.
        if not parts:
            room.require_for_all(width + len(reports[0]))
        rows += len(some.rewards)
        room.require(rows, width + len(reports[-1]))
        # A model may write its next results into the same arrays.
        arrays = some.episodes, some.times, some.states, some.actions, some.rewards
        parts.append(tuple(np.array(each) for each in arrays))

    trial.run(episodes, seed, steps, keep)
    order = np.argsort(np.concatenate([part[0] for part in parts]), kind="stable")
    numbers, times, states, wanted, rewards = (
        np.concatenate(each)[order] for each in zip(*parts, strict=True)
    )
    counts = [len(part[0]) for part in parts]
    parts.clear()
    names = dict.fromkeys(name for report in reports for name in report)
    info = {name: _joined(name, reports, counts)[order] for name in names}
    actions = actions_taken(trial.setting, states, wanted)
    return Recording(state_entries, action_entries, numbers, times, states, actions, rewards, info)


def actions_taken(setting: Problem | Stepped, states: Array, wanted: Array) -> Array:
    """A convex model moves an infeasible action to the nearest feasible one, and rewards that."""
    if isinstance(setting, Problem) and isinstance(setting.model, TranslatedModel):
        return setting.cut_back(states, wanted) if setting.cut_back else wanted
    return wanted


def _joined(name: str, reports: list[dict[str, Array]], counts: list[int]) -> Array:
    """One entry of `info` over all steps. It is NaN at those that did not report it."""
    pairs = zip(reports, counts, strict=True)
    return np.concatenate([each[name] if name in each else np.full(n, np.nan) for each, n in pairs])


class _Room:
    """The limit on a table's size, and a forecast of whether a request will pass it."""

    def __init__(self, trial: Trial, episodes: int, steps: int | None) -> None:
        self._trial = trial
        self._episodes = episodes
        self._longest = trial.usual_length(steps)
        self._cells = min(MAX_CELLS, free_memory() // _CELL_BYTES)

    def require_for_all(self, width: int) -> None:
        if self._episodes * self._longest * width > self._cells:
            self.require(round(self._episodes * self._mean_length), width)

    def require(self, rows: int, width: int) -> None:
        if rows * width > self._cells:
            reason = "the limit is" if self._cells == MAX_CELLS else "the free memory holds"
            raise ValueError(
                f"{self._episodes:,} episodes would fill about {rows:,} rows of {width:,} columns, "
                f"but {reason} {self._cells:,} cells. Pass fewer episodes, or steps= to cut each "
                "one short. compare gives the means of any number."
            )

    @cached_property
    def _mean_length(self) -> float:
        if self._trial.average:
            return self._longest
        cut = min(self._longest, _PILOT_STEPS)
        lengths = np.zeros(_PILOT_EPISODES)
        self._trial.run(len(lengths), 0, cut, lambda some: np.add.at(lengths, some.episodes, 1))
        if ended := int((lengths < cut).sum()):
            # This is the usual estimate of a mean lifetime, when some lives are cut short.
            return min(lengths.sum() / ended, self._longest)
        # With no discount or limit they must end, though nothing here says when.
        return cut if self._longest == EPISODE_STEPS else self._longest
