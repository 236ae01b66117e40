"""What a fit is made of: policies, their history, and the plan that it followed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, Self, TypedDict, TypeVar

import numpy as np

from falp.agents.core.transitions import Transitions
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem

# A value function gives a discounted return for each state.
Value = Callable[[Array], Array]
# A behaviour gives a row of action entries for each state.
Behaviour = Callable[[Array], Array]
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


# States come from a named distribution, a policy's visits, a function or, with None, the default.
Distribution = str | Predictor | StateSampler | None


P = TypeVar("P", bound=Policy, covariant=True)
S = TypeVar("S", covariant=True)


@saved("record")
@dataclass(frozen=True)
class Record:
    """One iteration of a fit. Fields that do not apply to an agent are None.

    Attributes:
        iteration: Counted from 1.
        seconds: Time spent fitting so far, callbacks excluded.
        n_features: Features in use, not counting the constant.
        objective: The mean fitted value under the state-relevance distribution.
        solver: The solver that gave the answer. "NORMAL_EQUATIONS+PIQP" means that falp's own
            interior-point method solved a smoothed LP, and PIQP then settled its doubtful rows.
        violation: The largest shortfall over all sampled constraints.
        guiding_slack: How far a value was allowed to exceed the previous iterate's.
        validation: The policy's mean return on validation paths.
        gap: The relative gap from that return to the bound, when `target_gap` is set.
        stage: The name of the stage of `AdaptiveFALP` that this iteration ran.
        error: For an exact solution, a proved limit on the error of its value at the start.
            It is None if the solution rests on your model's `promising`.
        steps: When learning from steps, how many have been taken. `validation` is then the mean
            return of this round's policy in real episodes.
        best_iteration: The iteration whose policy the agent acts by after this one, if that is
            chosen by validation. Otherwise the agent acts by its latest.
        validation_stderr: The standard error of `validation`.

    Examples:
        >>> agent = falp.FALP(n_features=20, n_constraints=2000)
        >>> (record,) = agent.fit(gym.make("PerishableInventory-v0")).history
        >>> record.iteration, record.n_features, record.solver
        (1, 20, 'PIQP')
    """

    iteration: int
    seconds: float
    n_features: int | None = None
    objective: float | None = None
    solver: str | None = None
    violation: float | None = None
    guiding_slack: float | None = None
    validation: float | None = None
    gap: float | None = None
    stage: str | None = None
    error: float | None = None
    steps: int | None = None
    best_iteration: int | None = None
    validation_stderr: float | None = None


class Measures(TypedDict, total=False):
    """The fields of a `Record` that an algorithm fills in."""

    n_features: int
    objective: float
    solver: str | None
    violation: float
    guiding_slack: float | None
    stage: str
    error: float
    validation: float
    validation_stderr: float
    gap: float


@saved("plan")
@dataclass(frozen=True, kw_only=True)
class Plan:
    """An agent's settings, with every default resolved for one problem."""

    seed: int
    discount: float
    iterations: int
    n_features: int
    n_constraints: int
    solver: str | None


@dataclass(frozen=True, eq=False)
class Candidate(Generic[P, S]):
    """What one iteration proposes."""

    policy: P
    # This is what the next iteration needs besides the policy.
    state: S
    measures: Measures
    # This is True if the method predicts that further iterations will gain nothing.
    converged: bool = False


@saved("fit")
@dataclass(frozen=True, eq=False)
class Fit(Generic[P, S]):
    """All that an agent has learned. It is replaced whole, so never half updated."""

    # The agent acts by this policy.
    policy: P
    history: tuple[Record, ...]
    # A further iteration goes on from this state. It is None if there is nothing to go on from.
    state: S
    seed: int = 0
    plan: Plan | None = None
    # This is the last candidate's policy, which need not be the best one.
    latest: P | None = None
    # These are the returns of `policy`, on validation paths or in real episodes.
    returns: Array | None = None
    # If the agent learned from steps, they are kept here.
    log: Transitions | None = None

    @property
    def best_record(self) -> Record:
        """The record of the iteration whose policy the agent acts by."""
        return self.history[(self.history[-1].best_iteration or len(self.history)) - 1]

    def amended(self, **measures: Any) -> Self:
        """Return a copy whose last record has these changes."""
        return replace(self, history=(*self.history[:-1], replace(self.history[-1], **measures)))
