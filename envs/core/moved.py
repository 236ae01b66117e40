"""The members that `Model` had in version 0.2, and that now live in its `Problem`.

They still answer, with a warning. Nothing in falp uses them.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from falp.envs.core import notices
from falp.envs.core.model import Model
from falp.envs.core.noise import Expectation, stepped_outcomes
from falp.envs.core.problem import describe
from falp.envs.core.spaces import SpaceRows


def _expectation(model: Model, count: int) -> Expectation:
    return describe(model).own_expectation or Expectation.over(model.step, model.quadrature(count))


def _exact(model: Model) -> Expectation:
    problem = describe(model)
    return (problem.finite or problem).expectation


_MOVED: dict[str, Callable[[Any], Any]] = {
    "action_rows": lambda model: SpaceRows(model.action_space, "action"),
    "all_outcomes": lambda model: _exact(model).outcomes,
    "case_count": lambda model: _exact(model).size,
    "draw_noise": lambda model: describe(model).draw_noise,
    "effective_horizon": lambda model: describe(model).effective_horizon,
    "exact_outcomes": lambda model: describe(model).finite is not None,
    "forget_derived": lambda model: lambda: None,  # a model no longer keeps anything derived
    "learned": lambda model: describe(model).estimated,
    "listed_noise": lambda model: describe(model).listed_noise,
    "outcome_count": lambda model: lambda count: _expectation(model, count).size,
    "outcomes": lambda model: (
        lambda states, actions, count: _expectation(model, count).outcomes(states, actions)
    ),
    "outcomes_under": lambda model: partial(stepped_outcomes, model.step),
    "parameters": lambda model: lambda: {f.name: getattr(model, f.name) for f in fields(model)},
    "restricts_actions": lambda model: describe(model).constrained,
    "start_draws": lambda model: None,
    "state_rows": lambda model: SpaceRows(model.observation_space, "observation", True),
    "states_repeat": lambda model: describe(model).states_repeat,
}


def _moved_member(model: Model, name: str) -> Any:
    if name not in _MOVED:
        return object.__getattribute__(model, name)  # raises the usual error
    notices.warn(
        f"Model.{name} is deprecated. It was internal, and falp no longer reads it from a model; "
        "docs/own-problem.md lists the members that a model has.",
        DeprecationWarning,
        stacklevel=2,
    )
    return _MOVED[name](model)


def keep_moved_members() -> None:
    """Attach the shim from outside, so that `Model` need not import what is derived from it."""
    Model.__getattr__ = _moved_member  # type: ignore[attr-defined]
