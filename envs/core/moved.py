"""The members that `Model` had in version 0.2, and that now live in its `Problem`.

They still answer, with a warning, and through `super()` too. `describe` honours an override of one.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from falp.envs.core import notices
from falp.envs.core.model import Model
from falp.envs.core.noise import Expectation, stepped_outcomes
from falp.envs.core.problem import plain_description
from falp.envs.core.spaces import SpaceRows


def _expectation(model: Model, count: int) -> Expectation:
    return plain_description(model).own_expectation or Expectation.over(
        model.step, model.quadrature(count)
    )


def _exact(model: Model) -> Expectation:
    problem = plain_description(model)
    return (problem.finite or problem).expectation


_MOVED: dict[str, Callable[[Any], Any]] = {
    "action_rows": lambda model: SpaceRows(model.action_space, "action"),
    "all_outcomes": lambda model: _exact(model).outcomes,
    "case_count": lambda model: _exact(model).size,
    "draw_noise": lambda model: plain_description(model).draw_noise,
    "effective_horizon": lambda model: plain_description(model).effective_horizon,
    "exact_outcomes": lambda model: plain_description(model).finite is not None,
    "forget_derived": lambda model: lambda: None,  # a model no longer keeps anything derived
    "learned": lambda model: plain_description(model).estimated,
    "listed_noise": lambda model: plain_description(model).listed_noise,
    "outcome_count": lambda model: lambda count: _expectation(model, count).size,
    "outcomes": lambda model: (
        lambda states, actions, count: _expectation(model, count).outcomes(states, actions)
    ),
    "outcomes_under": lambda model: partial(stepped_outcomes, model.step),
    "parameters": lambda model: lambda: {f.name: getattr(model, f.name) for f in fields(model)},
    "restricts_actions": lambda model: plain_description(model).constrained,
    "start_draws": lambda model: None,
    "state_rows": lambda model: SpaceRows(model.observation_space, "observation", True),
    "states_repeat": lambda model: plain_description(model).states_repeat,
}


@dataclass(frozen=True)
class _Moved:
    """A read-only member, which gives way to any attribute of the same name."""

    name: str

    def __get__(self, model: Model | None, owner: type) -> Any:
        if model is None:
            return self
        notices.warn(
            f"Model.{self.name} is deprecated. It was internal, and docs/own-problem.md lists the "
            "members that a model has.",
            DeprecationWarning,
            stacklevel=2,
        )
        return _MOVED[self.name](model)

    def __call__(self, model: Model, *arguments: Any, **options: Any) -> Any:
        """As in `Model.draw_noise(self, ...)`."""
        return self.__get__(model, Model)(*arguments, **options)


def keep_moved_members() -> None:
    """Attach the shim from outside, so that `Model` need not import what is derived from it."""
    for name in _MOVED:
        setattr(Model, name, _Moved(name))
