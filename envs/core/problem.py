"""The frozen description of a problem, which everything but the user's own code works from.

`describe` builds it from a `Model`, once, when a fit starts. The functions that the user wrote,
such as `allowed`, are called through `problem.model`. A problem with special structure
has a part that says so (`finite`, `affine` or `stopping`), and otherwise that part is None.
Only this file asks which optional methods a user wrote.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from falp.envs.core.model import AffineModel, Model, checked_step
from falp.envs.core.noise import (
    Expectation,
    NoiseCases,
    draw_listed,
    fine_cases,
    listed_noise,
    uniforms,
)
from falp.envs.core.spaces import SpaceRows
from falp.envs.core.starts import SLOW_DRAWS, Starts, sampled_starts
from falp.envs.core.stopping import Stopping
from falp.utils import checks
from falp.utils.checks import Array


@dataclass(frozen=True)
class Finite:
    """Every outcome of a step can be listed, with its true probability."""

    expectation: Expectation
    noise: NoiseCases | None = None  # if all pairs share one list of noise
    promising: Callable[[Array, Array], Array] | None = None  # if it rules out some allowed actions
    mean_cases: float | None = None  # of a pair, if some have fewer than the expectation's size


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    model: Model
    state_rows: SpaceRows
    action_rows: SpaceRows
    # These are copies of the model's attributes of the same names.
    discount: float
    horizon: int | None
    noise_dim: int
    exchangeable: tuple[int, ...]
    batched: bool

    noise: Callable[[Array], Array]  # from rows of uniform numbers to what `step` takes
    listed_starts: Starts | None
    constrained: bool  # whether `allowed` may forbid an action
    can_sample_states: bool  # whether the space is bounded, or `states_at` says where states lie
    knows_mean_rewards: bool  # whether `expected_rewards` is exact, and needs no quadrature
    estimated: bool = False  # from steps or a log, so that no bound can rest on it
    # If the state space is only what some steps have shown, a real state may yet lie outside it.
    open_ended: bool = False
    own_expectation: Expectation | None = None  # a shorter list of outcomes than a quadrature's

    # From states and wanted actions to allowed ones, if the model knows a quick way.
    cut_back: Callable[[Array, Array], Array] | None = None
    # A quick way to find `entry_masks`. If the problem is not `constrained`, they are only advice.
    own_masks: Callable[[Array], Array] | None = None

    finite: Finite | None
    affine: AffineModel | None
    stopping: Stopping | None

    @property
    def dates(self) -> int:
        """How many dates need a value function of their own."""
        return self.horizon or 1

    def dates_of(self, states: Array) -> Array:
        """Each state's date, which is 0 throughout for a problem with no horizon."""
        if self.horizon is None:
            return np.zeros(len(states), dtype=int)
        return np.minimum(np.rint(states[:, -1]).astype(int), self.horizon - 1)

    @cached_property
    def effective_horizon(self) -> float:
        """The discounted return of a reward of one at every step."""
        if self.horizon is None:
            return 1 / (1 - self.discount) if self.discount < 1 else np.inf
        return float(np.sum(self.discount ** np.arange(self.horizon)))

    @property
    def pair_count(self) -> float:
        """The number of state-action pairs, infinite unless both spaces are discrete."""
        return self.state_rows.count * self.action_rows.count

    @property
    def enumerable(self) -> bool:
        """Whether all actions and all their outcomes can be listed, as an exact solver needs."""
        return self.finite is not None and self.action_rows.integer

    @property
    def states_repeat(self) -> bool:
        """Whether the same states come up again and again, as whole-number ones do."""
        return self.state_rows.integer or (self.enumerable and self.noise_dim > 0)

    @property
    def listed_noise(self) -> NoiseCases | None:
        return None if self.finite is None else self.finite.noise

    @cached_property
    def quadrature(self) -> NoiseCases:
        return self.model.quadrature(self.model.successors)

    @cached_property
    def expectation(self) -> Expectation:
        """How LP rows and lookaheads usually average over what follows a pair."""
        return self.own_expectation or Expectation.over(self.step, self.quadrature)

    def fine_expectation(self, count: int) -> Expectation:
        """An accurate rule that owes nothing to the model's `quadrature`, and so can test it."""
        cases = self.listed_noise or fine_cases(self.noise, self.noise_dim, count)
        return Expectation.over(self.step, cases)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        return checked_step(self.model, states, actions, noise)

    def mean_rewards(self, states: Array, actions: Array) -> Array:
        if self.knows_mean_rewards:
            rewards = self.model.expected_rewards(states, actions)
            return checks.finite_array("The model's expected_rewards", rewards)
        return self.expectation.outcomes(states, actions).mean_rewards

    def canonical(self, states: Array) -> Array:
        """Equivalent states, with the exchangeable entries in falling order."""
        if not self.exchangeable:
            return states
        span, ordered = range(self.exchangeable[0], self.exchangeable[-1] + 1), states.copy()
        adjacent = self.exchangeable == tuple(span)  # a slice is then quicker than a list
        entries = slice(span.start, span.stop) if adjacent else list(self.exchangeable)
        ordered[:, entries] = np.sort(states[:, entries], axis=1)[:, ::-1]
        return ordered

    def starts(self, rng: np.random.Generator, draws: int = 200_000) -> Starts:
        """The listed starts, or else a sample of them."""
        draws = draws if self.batched else min(draws, SLOW_DRAWS)
        return self.listed_starts or sampled_starts(self.model.initial_states, rng, draws)

    def draw_noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.noise(uniforms(rng, (count, self.noise_dim)))


class BuiltInModel(Model):
    """One of falp's own models, which knows more about itself than the protocol can express."""

    checked_in_parts = False  # if so, trial paths of the whole could show nothing more

    @abstractmethod
    def refined(self, problem: Problem) -> Problem:
        """The description that any model would get, with that knowledge added."""


class TranslatedModel(BuiltInModel):
    """The `Model` that a `Statement` comes to. It was checked as it was read from its `source`."""

    checked_in_parts = True
    source: "Statement"

    @property
    @abstractmethod
    def signature(self) -> dict[str, Array]:
        """Numbers, by aspect, that differ between any two different problems."""

    @abstractmethod
    def is_current(self) -> bool:
        """Whether no attribute of the source has been set since it was read."""


class Statement(ABC):
    """A problem that a user states in other terms than a `Model`'s, as with a `ConvexModel`.

    Its methods are private, so that a subclass may use any public name for its own data.
    """

    discount: float

    @abstractmethod
    def _translated(self) -> TranslatedModel: ...


def as_given(problem: Problem) -> Any:
    """The model in the form in which the user gave it."""
    return problem.model.source if isinstance(problem.model, TranslatedModel) else problem.model


def describe(model: Model | Statement) -> Problem:
    if isinstance(model, Statement):
        model = model._translated()
    state_rows = SpaceRows(
        model.observation_space, "observation", nested=isinstance(model, BuiltInModel)
    )
    listed = listed_noise(model.noise_dim, model.noise_cases())
    promising = model.promising if wrote(model, "promising") else None
    affine = model.affine_form() if isinstance(model, AffineModel) else None
    constrained = wrote(model, "allowed")
    knows_mean_rewards = affine is not None or wrote(model, "expected_rewards")
    stopping = None
    if model.stop_action is not None:
        stopping = Stopping(model, model.stop_action, constrained, knows_mean_rewards)
    # A guarantee rests on the listed cases. So they are drawn, even if `noise` is given too.
    own_noise = wrote(model, "noise") and (listed is None or isinstance(model, BuiltInModel))
    problem = Problem(
        model=model,
        state_rows=state_rows,
        action_rows=SpaceRows(model.action_space, "action"),
        discount=model.discount,
        horizon=model.horizon,
        noise_dim=model.noise_dim,
        exchangeable=tuple(model.exchangeable),
        batched=model.batched,
        noise=model.noise if own_noise or not model.noise_dim else partial(draw_listed, listed),
        listed_starts=_listed_starts(model),
        constrained=constrained,
        can_sample_states=state_rows.bounded or wrote(model, "states_at"),
        knows_mean_rewards=knows_mean_rewards,
        finite=Finite(Expectation.over(partial(checked_step, model), listed), listed, promising)
        if listed
        else None,
        affine=affine,
        stopping=stopping,
    )
    return model.refined(problem) if isinstance(model, BuiltInModel) else problem


def wrote(model: Model, method: str) -> bool:
    """Whether the model's class, or the instance itself, replaces that default method."""
    own = getattr(model, method)
    return getattr(own, "__func__", own) not in (getattr(c, method) for c in (Model, AffineModel))


def _listed_starts(model: Model) -> Starts | None:
    if (listed := model.initial_distribution()) is None:
        return None
    states, weights = (np.asarray(part, dtype=float) for part in listed)
    return Starts(states.reshape(len(weights), -1)[weights > 0], weights[weights > 0], None)
