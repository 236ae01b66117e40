"""Choose the line or the plane of states on which a policy is drawn.

The slice passes through a typical state of the policy's own paths. Its axes are the entries on
which the action depends most, by permutation importance (Breiman, 2001): an entry is given the
values that it had at other steps, and the action's change is measured.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents.simulation.stepping import Stepped
from falp.agents.simulation.trial import Trial
from falp.apps.looking.answers import actions_at
from falp.apps.looking.entries import Entries
from falp.apps.looking.recording import Recording
from falp.envs.core import Array, Problem
from falp.utils import checks

# An axis has at most so many points, on a line and on a plane.
_POINTS = {1: 501, 2: 61}
# An axis spans all but this share of the visited states at each end, and a margin beyond.
_OUTLIERS = 0.005
_MARGIN = 0.2
# About so many decisions are spent on finding the entries that matter.
_PROBES = 2000
_FEWEST_PROBES = 4
_MOST_PROBES = 200
# An entry with no more values than this is taken to have no others in between.
_FEW_VALUES = 50


@dataclass(frozen=True)
class Request:
    """What the user chose. It has the meaning of `plot_policy`'s arguments."""

    x: Any = None
    y: Any = None
    at: Any = None
    limits: Any = None


@dataclass(frozen=True)
class Slice:
    # These are the one or two entries that vary, the horizontal one first, and their values.
    axes: list[int]
    points: list[Array]
    # The other entries are held at their values in this state.
    anchor: Array
    # The user chose the values of these entries.
    chosen: list[int]

    @property
    def grid(self) -> Array:
        """The states, with a dimension for each axis and a last one for their entries."""
        grid = np.tile(self.anchor, (*map(len, self.points), 1))
        for entry, values in zip(self.axes, np.meshgrid(*self.points, indexing="ij"), strict=True):
            grid[..., entry] = values
        return grid


def is_masked(setting: Problem | Stepped) -> bool:
    """Whether only the environment knows the allowed actions, and so only where it has been."""
    return isinstance(setting, Stepped) and setting.masks is not None


def choose_slice(
    trials: list[Trial], recordings: list[Recording], request: Request, actions: list[int]
) -> Slice:
    """One slice for all these policies, which suits the given entries of their `actions`."""
    setting = trials[0].setting
    entries = recordings[0].state_entries
    visited = np.vstack([recording.states for recording in recordings])
    typical = [_telling_states(setting, recording) for recording in recordings]
    held = _held(entries, request.at)
    axes = _given_axes(entries, request, held)
    if not axes:
        free = [entry for entry in range(len(entries.names)) if entry not in held]
        if not free:
            raise ValueError("at holds every entry of the state; leave out one or two to plot")
        axes = _default_axes(trials, recordings, typical, free, actions)
    anchor = _anchor(setting, np.vstack(typical), axes)
    anchor[list(held)] = list(held.values())
    limits = _given_limits(entries, request.limits, axes)
    points = [_points(setting, visited, axes, entry, limits.get(entry)) for entry in axes]
    return Slice(axes, points, anchor, list(held))


def _by_entry(entries: Entries, argument: str, given: Any, example: str) -> dict[int, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"{argument} must be a dict such as {{{entries.names[0]!r}: {example}}}; got "
            f"{given!r:.80}"
        )
    return {entries.position(f"{argument} entry", key): value for key, value in given.items()}


def _inside(entries: Entries, argument: str, entry: int, value: Any) -> float:
    rows = entries.rows
    name = f"{argument}[{entries.names[entry]!r}]"
    number = checks.number(name, value, rows.low[entry], rows.high[entry])
    if rows.integer and number != round(number):
        raise ValueError(f"{name} must be a whole number; got {value!r}")
    return number


def _held(entries: Entries, at: Any) -> dict[int, float]:
    given = _by_entry(entries, "at", at, "3")
    return {entry: _inside(entries, "at", entry, value) for entry, value in given.items()}


def _given_axes(entries: Entries, request: Request, held: dict[int, float]) -> list[int]:
    if request.x is None and request.y is not None:
        raise ValueError("y needs an x; pass both, or x alone for a plot against one entry")
    given = {"x": request.x, "y": request.y}
    axes = [entries.position(name, entry) for name, entry in given.items() if entry is not None]
    if len({*axes, *held}) < len(axes) + len(held):
        raise ValueError("x, y and at must all name different entries of the state")
    return axes


def _given_limits(entries: Entries, limits: Any, axes: list[int]) -> dict[int, list[float]]:
    checked = {}
    for entry, pair in _by_entry(entries, "limits", limits, "(0, 10)").items():
        name = entries.names[entry]
        if entry not in axes:
            raise ValueError(f"limits has {name!r}, which is not an axis; pass it as x or y too")
        ends = checks.floats(f"limits[{name!r}]", pair)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(f"limits[{name!r}] must be (low, high), in that order; got {pair!r}")
        checked[entry] = [_inside(entries, "limits", entry, end) for end in ends.tolist()]
    return checked


def _telling_states(setting: Problem | Stepped, recording: Recording) -> Array:
    """The visited states or, in a stopping problem, those where the policy stopped early."""
    states = recording.states
    if isinstance(setting, Stepped):
        return states
    if setting.stopping is not None:
        paid = recording.rewards > 0
        early = paid & (setting.dates_of(states) + 1 != setting.horizon)
        states = next((states[rows] for rows in (early, paid) if rows.any()), states)
    return setting.canonical(states)


def _default_axes(
    trials: list[Trial],
    recordings: list[Recording],
    typical: list[Array],
    free: list[int],
    actions: list[int],
) -> list[int]:
    setting = trials[0].setting
    varies = np.ptp(np.vstack([recording.states for recording in recordings]), axis=0) > 0
    candidates = [entry for entry in free if varies[entry]] or free
    if len(free) <= 2 and (varies[free].all() or setting.state_rows.size <= 2):
        candidates = free
    date = setting.state_rows.size - 1 if isinstance(setting, Problem) and setting.horizon else None
    if len(candidates) > 2 and not is_masked(setting):
        importance = sum(
            _importance(trial, recording, states, candidates, actions)
            for trial, recording, states in zip(trials, recordings, typical, strict=True)
        )
        ranks = dict(zip(candidates, np.ravel(importance), strict=True))
        # When to stop is always a question of the date.
        if date in ranks and isinstance(setting, Problem) and setting.stopping:
            ranks[date] = np.inf
        candidates = sorted(candidates, key=lambda entry: -ranks[entry])
    return sorted(candidates[:2], key=lambda entry: (entry != date, entry))


def _importance(
    trial: Trial, recording: Recording, states: Array, candidates: list[int], actions: list[int]
) -> Array:
    """For each candidate entry, the mean change in the actions, as a share of their ranges."""
    rng = np.random.default_rng(0)
    count = int(np.clip(_PROBES // len(candidates), _FEWEST_PROBES, _MOST_PROBES))
    originals = rng.choice(states, count)
    donors = rng.choice(recording.states, count)
    changed = np.tile(originals, (len(candidates), 1, 1))
    for block, entry in zip(changed, candidates, strict=True):
        block[:, entry] = donors[:, entry]
    answers = actions_at(trial, np.vstack([originals, *changed]))[:, actions]
    before, *after = answers.reshape(len(candidates) + 1, count, len(actions))
    ranges = np.ptp(recording.actions[:, actions], axis=0)
    return np.nansum(np.abs(after - before) / np.where(ranges > 0, ranges, 1), axis=(1, 2)) / count


def _anchor(setting: Problem | Stepped, states: Array, axes: list[int]) -> Array:
    """The state nearest the median. The median itself may be a state that cannot occur."""
    spread = states.std(axis=0)
    distances = np.abs(states - np.median(states, axis=0)) / np.where(spread > 0, spread, 1)
    distances[:, axes] = 0
    anchor = states[distances.sum(axis=1).argmin()].copy()
    if isinstance(setting, Problem) and setting.states_repeat:
        return anchor
    for entry in np.flatnonzero(spread > 0):
        # The figure states each held value, so it should be a short number.
        if len(np.unique(states[:, entry])) > _FEW_VALUES:
            anchor[entry] = round(anchor[entry], max(0, 1 - int(np.floor(np.log10(spread[entry])))))
    return setting.state_rows.clip(anchor) + 0.0


def _points(
    setting: Problem | Stepped,
    visited: Array,
    axes: list[int],
    entry: int,
    limits: list[float] | None,
) -> Array:
    rows = setting.state_rows
    low, high = rows.low[entry], rows.high[entry]
    most = _POINTS[len(axes)]
    alike = [entry]
    if isinstance(setting, Problem):
        # Exchangeable entries are put in order, as in the anchor. Two such axes share a range.
        visited = setting.canonical(visited)
        alike = axes if set(axes) <= set(setting.exchangeable) else alike
        if setting.horizon and entry == rows.size - 1:
            high = setting.horizon - 1
            limits = limits or [0, high]
    seen = np.unique(visited[:, alike])
    whole = rows.integer or (len(seen) > 1 and bool((seen == np.rint(seen)).all()))
    if limits is None and whole and high - low < (most if rows.integer else _FEW_VALUES / 2):
        limits = [low, high]
    if limits is None:
        first, last = np.quantile(visited[:, alike], [_OUTLIERS, 1 - _OUTLIERS])
        margin = _MARGIN * (last - first) or max(abs(first), 1.0)
        limits = [first - margin, last + margin]
    first, last = np.clip(limits, low, high)
    if whole and np.ceil(first) <= np.floor(last):
        stride = np.ceil((np.floor(last) - np.ceil(first) + 1) / most)
        return np.arange(np.ceil(first), np.floor(last) + 1, stride)
    # A finite problem's states may lie on a lattice of its own, such as halves.
    lattice = seen[(seen >= first) & (seen <= last)]
    if isinstance(setting, Problem) and setting.states_repeat and 1 < len(lattice) <= most:
        return lattice
    return np.unique(np.linspace(first, last, most))
