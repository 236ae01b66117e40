"""The two actions of a stopping problem, for models that set `stop_action`."""

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.model import Model


def stop_actions(model: Model, count: int) -> Array:
    return np.full((count, 1), float(model.stop_action or 0))


def continue_actions(model: Model, count: int) -> Array:
    return 1 - stop_actions(model, count)


def stop_rewards(model: Model, states: Array) -> Array:
    """What stopping pays, which is zero where it does not work."""
    return model.expected_rewards(states, stop_actions(model, len(states)))
