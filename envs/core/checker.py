"""A quick trial of a model, so that a mistake in it is reported before a fit starts."""

from typing import Any

import numpy as np

from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

_TRIALS = 16


def check_model(model: Any) -> Model:
    """Return `model` if it keeps to the protocol on a few trial steps."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be an instance of a falp.Model subclass; got {model!r}")
    name = type(model).__name__
    for attribute in ("observation_space", "action_space", "discount"):
        if not hasattr(model, attribute):
            raise ValueError(f"{name} must set the attribute {attribute}")
    check_discount(model.discount, model.horizon)
    rng = np.random.default_rng(0)
    states = np.asarray(model.initial_states(_TRIALS, rng), dtype=float)
    shape = (_TRIALS, model.state_rows.size)
    _check_shape(f"{name}.initial_states", states, shape)
    model.state_rows.parse(states, f"{name}.initial_states")
    before = states.copy()
    actions = model.action_rows.sample(_TRIALS, rng)
    result = model.step(states, actions, model.draw_noise(_TRIALS, rng))
    if not (isinstance(result, tuple) and len(result) == 3):
        raise ValueError(f"{name}.step must return (next states, rewards, terminated)")
    if not np.array_equal(states, before):
        raise ValueError(f"{name}.step changed its states argument; work on a copy")
    following, rewards, terminated = result
    _check_shape(f"{name}.step's next states", following, shape)
    _check_shape(f"{name}.step's rewards", rewards, shape[:1])
    _check_shape(f"{name}.step's terminated flags", terminated, shape[:1])
    if terminated.dtype != bool:
        raise ValueError(f"{name}.step's terminated flags must have dtype bool")
    checks.finite_array(f"{name}.step's reward", rewards)
    model.state_rows.parse(following[~terminated], f"{name}.step's next state")
    if model.horizon is not None and (following[:, -1] != states[:, -1] + 1)[~terminated].any():
        raise ValueError(f"{name} has a horizon, so step must add one to the last state entry")
    return model


def check_discount(discount: Any, horizon: int | None) -> float:
    """Only a finite horizon keeps returns finite with a discount of one or more."""
    return checks.number("discount", discount, 0, 1 if horizon is None else 2, strict=True)


def _check_shape(name: str, value: Array, shape: tuple[int, ...]) -> None:
    if not isinstance(value, np.ndarray) or value.shape != shape:
        raise ValueError(
            f"{name} must be an array of shape {shape} for {_TRIALS} states; "
            f"got {type(value).__name__} of shape {np.shape(value)}"
        )
