"""The frozen description of a problem, which everything but the user's own code works from.

`describe` builds it from a `Model`, once, when a fit starts. The functions that the user wrote,
such as `step` and `allowed`, are called through `problem.model`. A problem with special structure
has a part that says so (`finite`, `affine` or `stopping`), and otherwise that part is None.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falp.envs.core.affine import AffineModel
from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.noise import NoiseCases, fine_cases
from falp.envs.core.outcomes import Expectation
from falp.envs.core.points import uniforms
from falp.envs.core.spaces import SpaceRows
from falp.envs.core.starts import SLOW_DRAWS, Starts, sampled_starts
from falp.envs.core.stopping import Stopping


@dataclass(frozen=True)
class Finite:
    """Every outcome of a step can be listed, with its true probability."""

    expectation: Expectation
    noise: NoiseCases | None = None  # if all pairs share one list of noise
    promising: Callable[[Array, Array], Array] | None = None  # if it rules out some allowed actions


@dataclass(frozen=True)
class Effort:
    """Default sizes that depend on how much a call of `step` costs, and how far it is trusted."""

    constraints: int = 200_000  # the paper's number
    most_features: int = 360
    feature_batches: int = 6  # as in the paper
    action_intervals: int = 100  # between the candidates for one continuous action
    simulates_cheaply: bool = True  # enough for a lookahead to be followed in every iteration
    improves: bool = True  # whether AdaptiveFALP goes on from its first policy
    validation_paths: int = 1000
    negligible_discount: float = 0.01  # a validation path ends when its discount falls to this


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
    effort: Effort
    estimated: bool = False  # from steps or a log, so that no bound can rest on it
    own_expectation: Expectation | None = None  # a shorter list of outcomes than a quadrature's
    # If its rewards hold a penalty for uncertainty, this gives the problem without it.
    unpenalised: Callable[[], "Problem"] | None = None
    # If `step` can be differentiated: from states, actions, noise and a function's gradient in the
    # next state and the reward, that function's gradient in the state and the action.
    pullback: Callable[[Array, Array, Array, Array], Array] | None = None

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
        return self.own_expectation or Expectation.over(self.model.step, self.quadrature)

    def fine_expectation(self, count: int) -> Expectation:
        """An accurate rule that owes nothing to the model's `quadrature`, and so can test it."""
        cases = self.listed_noise or fine_cases(self.noise, self.noise_dim, count)
        return Expectation.over(self.model.step, cases)

    def mean_rewards(self, states: Array, actions: Array) -> Array:
        if self.knows_mean_rewards:
            return self.model.expected_rewards(states, actions)
        return self.expectation.outcomes(states, actions).mean_rewards

    def starts(self, rng: np.random.Generator, draws: int = 200_000) -> Starts:
        """The listed starts, or else a sample of them."""
        draws = draws if self.batched else min(draws, SLOW_DRAWS)
        return self.listed_starts or sampled_starts(self.model.initial_states, rng, draws)

    def draw_noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.noise(uniforms(rng, (count, self.noise_dim)))
