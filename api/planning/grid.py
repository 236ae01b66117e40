"""The exact policy for every stock on a grid, since a shop's need not follow from our orders."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from falp.agents.exact.finite import require_finite
from falp.agents.exact.solve import solve_finite
from falp.agents.policies.table import TablePolicy
from falp.agents.runtime.machine import own_threads
from falp.agents.runtime.streams import Purpose, stream
from falp.envs.core import Array, Problem, describe, notices
from falp.envs.core.starts import Starts
from falp.envs.inventory.model import InventoryModel

_SETTLED = 1e-9  # of the values' range, by which a cycle's changes may differ between states
_MAX_CYCLES = 2000


def stock_axes(model: InventoryModel) -> list[Array]:
    """The whole amounts of each stock entry that an exact solution covers."""
    top = model.max_order * (1 if model.lifetime else model.lead_time + 2)
    rest = [np.arange(model.max_order + 1)] * (model.stock_entries - 1)
    return [np.arange(-model.max_backlog, top + 1), *rest]


def grid_states(model: InventoryModel, days: Sequence[int]) -> Array:
    axes = np.meshgrid(*stock_axes(model), np.array(days, dtype=float), indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, len(axes))


def solved_on_grid(model: InventoryModel) -> TablePolicy:
    problem, states = describe(model), grid_states(model, range(len(model.days)))
    with own_threads():
        if model.lifetime and model.lead_time and model.stock_entries > 2:
            return _by_value_iteration(problem, model, states)
        starts = Starts(states, np.full(len(states), 1 / len(states)), None)
        problem, rng = replace(problem, listed_starts=starts), stream(Purpose.FIT, 0)
        return solve_finite(problem, rng, only_reachable=True).policy


def _by_value_iteration(problem: Problem, model: InventoryModel, states: Array) -> TablePolicy:
    """An order only becomes the last entry of tomorrow's stock, and moves none of the others.

    So each state's outcomes are listed once, and not once for each order.
    """
    axes, days = stock_axes(model), len(model.days)
    actions, sizes = problem.action_rows.grid(len(axes[-1])), [len(axis) for axis in axes[:-1]]
    moves, rewards = [], []
    for day in range(days):
        own = states[day::days]
        outcomes = require_finite(problem).expectation.outcomes(own, np.zeros((len(own), 1)))
        older = np.rint(outcomes.states[:, :, :-2] - [axis[0] for axis in axes[:-1]]).astype(int)
        columns = np.ravel_multi_index(tuple(np.moveaxis(older, 2, 0)), sizes).ravel()
        rows = np.repeat(np.arange(len(own)), outcomes.weights.shape[1])
        chances = problem.discount * outcomes.weights.ravel()
        moves.append(sparse.csr_array((chances, (rows, columns)), (len(own), math.prod(sizes))))
        rewards.append(outcomes.mean_rewards[:, None] + model.action_rewards(actions))
    newest = np.rint(model.units(actions)).astype(int)
    values, choices = np.zeros((len(states) // days, days)), np.zeros((len(own), days), dtype=int)
    for _ in range(_MAX_CYCLES):
        before = values.copy()
        for day in reversed(range(days)):
            following = values[:, (day + 1) % days].reshape(-1, len(axes[-1]))[:, newest]
            scores = rewards[day] + moves[day] @ following
            choices[:, day], values[:, day] = scores.argmax(axis=1), scores.max(axis=1)
        if np.ptp(change := (values - before)[:, 0]) <= _SETTLED * np.ptp(values):
            break
    else:
        notices.warn(
            f"The values had not settled after {_MAX_CYCLES:,} cycles, so the orders may not be "
            "the best. Use a lower discount.",
            stacklevel=2,
        )
    # Each further cycle would only add the same amount, discounted, to every state of a day.
    remaining = problem.discount ** np.arange(days, 0, -1) / (1 - problem.discount**days)
    values += change.mean() * remaining
    return TablePolicy(problem, states, values.ravel(), choices.ravel(), actions)
