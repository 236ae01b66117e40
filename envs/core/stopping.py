"""The two actions of a stopping problem, for models that set `stop_action`."""

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.model import Model


def stop_actions(model: Model, count: int) -> Array:
    return np.full((count, 1), float(model.stop_action or 0))


def continue_actions(model: Model, count: int) -> Array:
    return 1 - stop_actions(model, count)


def can_stop(model: Model, states: Array) -> Array:
    works = model.may_stop(states)
    if model.restricts_actions:
        return works & model.allowed(states, stop_actions(model, len(states)))
    return works


def stop_rewards(model: Model, states: Array) -> Array:
    """What stopping pays, which is zero where it does not work."""
    if not model.restricts_actions:
        return model.expected_rewards(states, stop_actions(model, len(states)))
    rewards, works = np.zeros(len(states)), can_stop(model, states)
    rewards[works] = model.expected_rewards(states[works], stop_actions(model, works.sum()))
    return rewards
