"""The one container of steps, whether sampled from a model or really taken."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from falp.agents.storage.archive import saved
from falp.envs.adapters.masks import observed_masks
from falp.envs.core import Array, Model, SpaceRows
from falp.envs.core.actions import checked_masks
from falp.envs.core.spaces import flattened_batch, widened
from falp.utils import checks, notices

# A log may interleave the steps of at most this many copies of an environment.
_MOST_COPIES = 1024
# Rows count as ordered if the breaks between them are at most this share of the usual number.
_ORDERED = 0.6
# A space is widened beyond a log's states by this share of their range.
_MARGIN = 0.1
# Episodes that do not terminate count as few if they are at most this share of all.
_FEW_CUT_OFF = 0.05


@saved("log")
@dataclass(frozen=True, eq=False)
class Transitions:
    """Steps, one row each: sampled from a model, or logged. `fit` takes them as its `env`.

    Attributes:
        model: The problem. Agents take expectations over all successors through it. A log has None.
        states: The state that each step starts from.
        actions: The action taken there.
        rewards: Each pair's mean reward or, in a log, the one that was earned.
        successors: One next state for each pair, drawn or logged.
        terminated: Whether the episode ended on that step.
        observation_space: The problem's observation space.
        action_space: The problem's action space.
        action_masks: In a log, what each state allowed, or None if that was not recorded.

    Examples:
        >>> sample = falp.sample_transitions(gym.make("PerishableInventory-v0"), 1000)
        >>> len(sample), sample.states.shape, sample.actions.shape
        (1000, (1000, 3), (1000, 1))
    """

    model: Model | None = field(repr=False)
    states: Array
    actions: Array
    rewards: Array
    successors: Array
    terminated: Array
    observation_space: Any = field(default=None, repr=False)
    action_space: Any = field(default=None, repr=False)
    action_masks: Array | None = field(default=None, repr=False)

    @staticmethod
    def from_arrays(
        states: Any,
        actions: Any,
        rewards: Any,
        successors: Any,
        terminated: Any,
        *,
        observation_space: Any,
        action_space: Any,
        action_masks: Any = None,
    ) -> "Transitions":
        """Your own log of steps, for `fit`. The agent's `discount` gives the discount.

        Args:
            states: The observation before each step. Keep the steps in their true order if you can,
                or interleaved as a vector environment gives them.
            actions: The action of each step.
            rewards: The reward of each step.
            successors: The observation after each step.
            terminated: Whether the episode ended there. A time limit or a gap in the log is no end.
            observation_space: As for `fit` with `steps`. Observations with several parts come as a
                list of them, or as one batch.
            action_space: A flat `Box`, a `Discrete` or a `MultiDiscrete`.
            action_masks: What each state allowed, in the form that `predict` takes. By default
                they are the observations' part "action_mask", if they have one.

        Returns:
            `Transitions` with no `model`.

        Raises:
            ValueError: For unequal lengths, NaN or an action outside its space, by name and row.

        Examples:
            >>> spaces = {"observation_space": gym.spaces.Discrete(1)}
            >>> spaces["action_space"] = gym.spaces.Discrete(2)
            >>> zeros, levers = np.zeros(200), np.arange(200) % 2
            >>> log = falp.Transitions.from_arrays(zeros, levers, levers, zeros, zeros, **spaces)
            >>> round(falp.FALP(discount=0.9).fit(log).value(0), 3)
            10.0
        """
        observations = SpaceRows(observation_space, "observation", nested=True)
        action_rows = SpaceRows(action_space, "action")
        columns = {
            "states": _column("states", states, observations),
            "actions": _column("actions", actions, action_rows),
            "rewards": _column("rewards", rewards, None),
            "successors": _column("successors", successors, observations),
            "terminated": _column("terminated", terminated, None),
        }
        count = len(columns["states"])
        for name, array in columns.items():
            if len(array) != count:
                raise ValueError(
                    f"{name} has {len(array):,} rows but states has {count:,}; give one row of "
                    "each for every step"
                )
        if not count:
            raise ValueError("states is empty; give one row for every step")
        if len(bad := np.flatnonzero((columns["terminated"] != 0) & (columns["terminated"] != 1))):
            value = columns["terminated"][bad[0]]
            raise ValueError(f"terminated is {value:g} in row {bad[0]}; it must be True or False")
        columns["terminated"] = columns["terminated"] == 1
        spaces = {"observation_space": observation_space, "action_space": action_space}
        if action_masks is not None:
            action_masks = checked_masks(action_rows, action_masks, count, "action_masks")
        else:
            action_masks = observed_masks(observations, action_rows, columns["states"])
        for name in ("states", "successors"):
            try:
                observations.parse(columns[name], name)
            except ValueError as error:
                notices.warn(f"{error}. Such rows are learned from as they are.", stacklevel=2)
                break
        return Transitions(None, **columns, **spaces, action_masks=action_masks)

    def __len__(self) -> int:
        return len(self.states)

    def part(self, rows: slice | Array) -> "Transitions":
        masks = None if self.action_masks is None else self.action_masks[rows]
        columns = {name: getattr(self, name)[rows] for name in _COLUMNS}
        return replace(self, **columns, action_masks=masks)


_COLUMNS = ("states", "actions", "rewards", "successors", "terminated")


def joined(*parts: Transitions) -> Transitions:
    if len(parts) == 1:
        return parts[0]
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS
    }
    masks = stacked_masks([part.action_masks for part in parts], [len(part) for part in parts])
    return replace(parts[0], **columns, action_masks=masks)


def in_wide_space(log: Transitions) -> Transitions:
    """The log, in a space that holds all its states. Many leave the one that they declare."""
    seen = np.vstack([log.states, log.successors])
    # A table would know nothing of the further labels that a margin adds.
    margin = 0.0 if isinstance(log.observation_space, Discrete) else _MARGIN
    return replace(log, observation_space=widened(log.observation_space, seen, margin))


def stacked_masks(parts: list[Array | None], lengths: list[int]) -> Array | None:
    """The masks of consecutive steps. Where they were not recorded, everything is allowed."""
    known = next((part for part in parts if part is not None), None)
    if known is None:
        return None
    return np.vstack(
        [
            np.ones((length, known.shape[1]), dtype=bool) if part is None else part
            for part, length in zip(parts, lengths, strict=True)
        ]
    )


def same_steps(one: Transitions, other: Transitions) -> bool:
    return all(np.array_equal(getattr(one, name), getattr(other, name)) for name in _COLUMNS)


class Episodes(NamedTuple):
    """How the rows of a log hang together."""

    # Episodes begin at these rows.
    starts: Array
    # These are the rows of each episode in turn, or None if the log's order does not show them.
    rows: list[Array] | None
    # This says whether the starts could be told from the other rows.
    sure: bool


def episodes_in(log: Transitions) -> Episodes:
    """Find the episodes in rows that are ordered, interleaved by a vector env, or shuffled."""
    labels = np.unique(np.vstack([log.states, log.successors]), axis=0, return_inverse=True)[1]
    before, after = labels.reshape(2, len(log))
    going = ~log.terminated
    # In any order, a state that is left more often than it is reached must be where episodes start.
    surplus = np.bincount(before, minlength=labels.max() + 1) - np.bincount(
        after[going], minlength=labels.max() + 1
    )
    cut_off = np.maximum(-surplus, 0).sum()

    def breaks(stride: int) -> Array:
        """Which rows go on, but not in the row that is `stride` later."""
        return going[:-stride] & (after[:-stride] != before[stride:])

    strides = range(1, min(max(len(log) // 2, 2), _MOST_COPIES + 1))
    shares = [breaks(stride).sum() / max(going[:-stride].sum(), 1) for stride in strides]
    stride = strides[int(np.argmax(np.less(shares, min(shares) + _FEW_CUT_OFF)))]
    # Breaks are time limits if they are far rarer than by chance. Rows that are interleaved at no
    # fixed stride can have few too, but then the counts above show fewer episodes cut off.
    ordered = min(shares) <= _ORDERED * np.median(shares)
    first = np.append(np.ones(stride, dtype=bool), breaks(stride) | log.terminated[:-stride])
    order = np.argsort(np.arange(len(log)) % stride, kind="stable")
    rows = np.split(order, np.flatnonzero(first[order])[1:])
    lengths = [len(each) for each in rows if going[each[-1]]]
    regular = len(lengths) <= 2 * (cut_off + stride) or np.median(lengths) == max(lengths) > 1
    if ordered and (stride == 1 or regular):
        return Episodes(np.flatnonzero(first), rows, True)
    by_state = np.argsort(before, kind="stable")
    rank = np.arange(len(log)) - np.searchsorted(before[by_state], before[by_state])
    starts = np.sort(by_state[rank < surplus[before[by_state]]])
    # An episode that is cut off where others start hides one of those starts. And if hardly any
    # row follows another, the log is a sample of steps, and does not show where episodes start.
    unique = len(np.unique(before)) > len(log) / 2
    hidden = not unique and cut_off > _FEW_CUT_OFF * len(starts)
    sure = len(starts) and not hidden and cut_off <= going.sum() / 2
    return Episodes(starts if len(starts) else np.arange(len(log)), None, bool(sure))


def _column(name: str, value: Any, space: SpaceRows | None) -> Array:
    if space is not None and space.nested:
        value = flattened_batch(space.space, value, name)
    array = checks.floats(name, value)
    width = 1 if space is None else space.size
    if array.shape[1:] != (width,) and not (array.ndim == 1 and (width == 1 or not len(array))):
        raise ValueError(f"{name} has shape {array.shape}; give a row of {width} for every step")
    array = array.reshape(len(array), width)
    if space is not None:
        return (space.parse if space.name == "action" else space.parse_finite)(array, name)[0]
    if len(bad := np.flatnonzero(~np.isfinite(array))):
        raise ValueError(f"{name} is {array[bad[0], 0]} in row {bad[0]}; correct or drop that row")
    return array[:, 0]
