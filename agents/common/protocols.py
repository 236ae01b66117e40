"""What the parts of an agent promise each other. All work on rows of states."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

Value = Callable[[Array], Array]  # a discounted return for each state
Behaviour = Callable[[Array], Array]  # a row of action entries for each state
StateSampler = Callable[[int, np.random.Generator], Array]


class Policy(Protocol):
    """A fitted rule."""

    @property
    def problem(self) -> Problem: ...

    def decide(self, states: Array) -> Array: ...


class ValuePolicy(Policy, Protocol):
    """A rule that also has a value function, and a score for each of its candidate `actions`."""

    @property
    def value(self) -> Value: ...

    @property
    def actions(self) -> Array: ...

    def scores(self, states: Array) -> Array: ...


class Predictor(Protocol):
    """Anything with stable-baselines3's `predict`."""

    @property
    def predict(self) -> Callable[..., Any]: ...


# Where states come from: a name, a policy whose visits to follow, a function, or the default.
Distribution = str | Predictor | StateSampler | None
