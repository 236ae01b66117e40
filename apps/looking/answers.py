"""A policy's actions and values at states that no path may have reached."""

import time
from collections.abc import Callable

import numpy as np

from falp.agents.core.base import ValueAgent
from falp.agents.policies.rule import own_policy
from falp.agents.policies.table import TablePolicy
from falp.agents.simulation.trial import Trial
from falp.apps.looking.recording import actions_taken
from falp.envs.core import Array, Problem
from falp.utils import notices

# Values are found on ever finer grids, of so many points along each axis, and then on all points.
_COARSE_GRIDS = (3, 6, 11, 21)
# No finer grid is begun if it is likely to take longer than this.
_VALUE_SECONDS = 8.0


def actions_at(trial: Trial, states: Array) -> Array:
    """A row for each state, which is NaN if no decision can be made there."""
    setting = trial.setting

    def decide(some: Array) -> Array:
        actions = actions_taken(setting, some, trial.policy(some))
        if not isinstance(setting, Problem) or (stopping := setting.stopping) is None:
            return actions
        # To stop has no effect where it does not work, nor for no payoff when time is up anyway.
        is_last = setting.dates_of(some) + 1 == setting.horizon
        idle = ~stopping.can_stop(some) | (is_last & (stopping.payoffs(some) <= 0))
        return np.where(idle[:, None], stopping.wait_actions(some), actions)

    return _at_live_states(trial, decide, states, setting.action_rows.size)


def values_on(trial: Trial, grid: Array) -> tuple[list[Array], Array] | None:
    """The positions that were used along each axis of a grid of states, and the values there.

    `AdaptiveFALP` may simulate many paths for each value, so a slow agent gets a coarser grid.
    """
    agent = trial.policy.policy
    if not isinstance(agent, ValueAgent):
        return None

    def value(states: Array) -> Array:
        return np.reshape(agent.value(trial.policy.observations(states)), (-1, 1))

    def positions(points: int) -> list[Array]:
        return [np.linspace(0, n - 1, min(n, points)).round().astype(int) for n in grid.shape[:-1]]

    def size(points: int) -> int:
        return int(np.prod([len(each) for each in positions(points)]))

    choices = (*_COARSE_GRIDS, max(grid.shape[:-1]))
    points = choices[0]
    while True:
        started = time.perf_counter()
        states = grid[np.ix_(*positions(points))]
        values = _at_live_states(trial, value, states.reshape(-1, grid.shape[-1]), 1)
        affordable = size(points) * _VALUE_SECONDS / (time.perf_counter() - started)
        finer = [each for each in choices if size(points) < size(each) <= affordable]
        if not finer:
            return positions(points), values.reshape(states.shape[:-1])
        points = max(finer)


def _at_live_states(
    trial: Trial, answer: Callable[[Array], Array], states: Array, width: int
) -> Array:
    answers = np.full((len(states), width), np.nan)
    live = np.flatnonzero(_are_live(trial, states))
    pending = [live] if len(live) else []
    # A slice holds states that cannot be reached, and some models refuse those. The policy has
    # already run on real paths, so such errors and warnings are no fault of its own.
    with notices.silenced():
        while pending:
            rows = pending.pop()
            try:
                answers[rows] = answer(states[rows])
            except (ValueError, LookupError):
                pending += np.array_split(rows, 2) if len(rows) > 1 else []
    return answers


def _are_live(trial: Trial, states: Array) -> Array:
    """Terminal states are not, nor those that a table was not solved for and could only guess."""
    if not isinstance(trial.setting, Problem):
        return np.ones(len(states), dtype=bool)
    live = ~trial.setting.model.is_terminal(states)
    table = own_policy(trial.policy.policy, trial.setting)
    if isinstance(table, TablePolicy):
        rows = table.problem.state_rows
        live &= table.lists(rows.parse_finite(trial.policy.observations(states), "obs")[0])
    return live
