"""A two-dimensional slice through a policy, small enough to store with its result."""

from typing import Any

import numpy as np

from falp.agents.sampling.foreign import Foreign
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import notices
from falp.envs.core.checks import Array
from falp.envs.inventory.model import InventoryModel
from falp.envs.option.model import OptionModel

_POINTS = 31


def policy_map(agent: Any, env: Any) -> dict[str, Any]:
    problem = problem_of(env)
    model = problem.model
    cut: Any = _ordering_slice if isinstance(model, InventoryModel) else _exercise_slice
    x, y, states, labels = cut(model)
    states = np.floor(states) if problem.states_repeat else states
    with notices.silenced("This state cannot be reached"):  # a slice holds some
        actions = Foreign(agent, problem, "agent")(states.reshape(-1, states.shape[-1]))
    grid = actions.reshape(len(y), len(x))
    return labels | {"x": x.tolist(), "y": y.tolist(), "actions": grid.round(3).tolist()}


def _ordering_slice(model: InventoryModel) -> tuple[Array, Array, Array, dict[str, str]]:
    busiest = max(day.mean + day.std for day in model.days)
    top = min(model.max_order, 2 * busiest) or model.max_order
    x, y = np.linspace(-min(model.max_backlog, top), top, _POINTS), np.linspace(0, top, _POINTS)
    states = np.tile(model.initial_state, (_POINTS, _POINTS, 1))
    states[:, :, 1 : model.stock_entries] = y[:, None, None]
    states[:, :, 0] = x
    labels = {"x_label": "oldest stock", "y_label": "each other entry", "action_label": "order"}
    return x, y, states, labels


def _exercise_slice(model: OptionModel) -> tuple[Array, Array, Array, dict[str, str]]:
    dates = np.unique(np.linspace(1, model.exercise_dates, _POINTS).round())
    spot = model.spot[0]
    if str(model.payoff).endswith("put"):
        prices = np.linspace(0.4 * spot, 1.1 * spot, _POINTS)
    else:
        prices = np.linspace(0.9 * spot, 0.999 * (model.barrier or 2 * spot), _POINTS)
    states = np.tile([*model.spot, 0.0, 0.0], (_POINTS, len(dates), 1))
    states[:, :, 0], states[:, :, -1] = prices[:, None], dates
    labels = {"x_label": "date", "y_label": "first price; others at spot"}
    return dates, prices, states, labels | {"action_label": "exercise"}
