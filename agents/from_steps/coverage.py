"""What a log covers, what a model assumes beyond that, and warnings about what it lacks."""

from enum import Enum, auto

import numpy as np
from gymnasium import spaces

from falp.agents.transitions import Transitions
from falp.envs.core import Array, Problem, SpaceRows, notices
from falp.envs.core.actions import entry_masks

_ROWS_PER_INPUT = 100  # fewer than this make a log too small
_MASKS_CHECKED = 500


class Use(Enum):
    EXPLORING = auto()  # its policy gathers more steps, so a quick fit will do
    ACTING = auto()  # its policy is the answer, and should keep to what the log has tried
    SCORING = auto()  # it estimates a given policy's return, and so must lean neither way


def is_tabular(log: Transitions) -> bool:
    states, actions = log_rows(log)
    return states.scalar and actions.scalar


def warn_of_gaps(log: Transitions) -> None:
    states, actions = log_rows(log)
    needed = _ROWS_PER_INPUT * (states.size + actions.size)
    if states.scalar and actions.scalar:
        visited = len(np.unique(log.states))
        needed = max(needed, 5 * visited * int(actions.count))
    messages = []
    if len(log) < needed:
        messages.append(f"The log is too small: it has {len(log):,} steps, and needs {needed:,}")
    if len(untried := untried_actions(log)):
        listed = ", ".join(f"{action:g}" for action in untried[:10])
        messages.append(f"The log never tries the action(s) {listed}{' ...' * (len(untried) > 10)}")
    elif (
        not actions.scalar
        and (np.ptp(log.actions, axis=0) < (actions.high - actions.low) / 2).any()
    ):
        low, high = log.actions.min(axis=0), log.actions.max(axis=0)
        messages.append(f"The log never tries actions outside {low} to {high}")
    for message in messages:
        notices.warn(f"{message}, so the policy may be poor. Add varied steps.", stacklevel=2)


def warn_of_masks(log: Transitions, problem: Problem) -> None:
    """Warn if the model allows actions that the log's masks forbade in the same state."""
    if log.action_masks is None or log.action_masks.all():
        return
    rows = np.linspace(0, len(log) - 1, _MASKS_CHECKED).astype(int)
    missed = (entry_masks(problem, log.states[rows]) & ~log.action_masks[rows]).any(axis=1).mean()
    if missed:
        notices.warn(
            f"The masks could not be learned exactly: in {missed:.1%} of the states, the agent may "
            "choose a forbidden action. Pass the mask to act or predict.",
            stacklevel=2,
        )


def log_rows(log: Transitions) -> tuple[SpaceRows, SpaceRows]:
    """The two spaces. Unbounded actions are held to the range that the log tried."""
    actions = SpaceRows(log.action_space, "action")
    if not actions.bounded:
        edges = (
            edge.astype(log.action_space.dtype) for edge in (log.actions.min(0), log.actions.max(0))
        )
        actions = SpaceRows(
            spaces.Box(*edges, dtype=np.dtype(log.action_space.dtype).type), "action"
        )
    return SpaceRows(log.observation_space, "observation", nested=True), actions


def untried_actions(log: Transitions) -> Array:
    actions = log_rows(log)[1]
    if not actions.scalar:
        return np.empty(0)
    return np.setdiff1d(np.arange(actions.low[0], actions.high[0] + 1), log.actions)
