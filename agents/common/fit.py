"""What fitting produces: a policy, its history, and the plan that it followed."""

from dataclasses import dataclass
from typing import Generic, TypedDict, TypeVar

from falp.agents.common.protocols import Policy
from falp.agents.common.transitions import Transitions
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array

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
        solver: The solver that gave the answer.
        violation: The largest shortfall over all sampled constraints.
        guiding_slack: How far a value was allowed to exceed the previous iterate's.
        validation: The policy's mean return on validation paths.
        gap: The relative gap from that return to the bound, when `target_gap` is set.
        stage: The name of the stage of `AdaptiveFALP` that this iteration ran.
        error: For an exact solution, a proved limit on the error of its value at the start.
        steps: When learning from steps, how many have been taken. `validation` is then the mean
            return of this round's policy in real episodes.
        best_iteration: The iteration whose policy the agent acts by after this one, if that is
            chosen on validation paths. Otherwise the agent acts by its latest.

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


class Measures(TypedDict, total=False):
    """The fields of a `Record` that an algorithm fills in."""

    n_features: int
    objective: float
    solver: str | None
    violation: float
    guiding_slack: float | None
    validation: float
    gap: float
    stage: str
    error: float
    best_iteration: int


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
class Iterate(Generic[P, S]):
    """What one iteration of an algorithm yields."""

    policy: P
    state: S  # what the next iteration needs besides the policy
    measures: Measures


@saved("experience")
@dataclass(frozen=True, eq=False)
class Experience:
    """What an agent that learns from steps has seen."""

    log: Transitions
    returns: Array  # of its present policy, in real episodes


@saved("fit")
@dataclass(frozen=True, eq=False)
class Fit(Generic[P, S]):
    """An agent's last iterate and its past. It is replaced whole, so never half updated."""

    policy: P
    history: tuple[Record, ...]
    state: S
    seed: int = 0
    plan: Plan | None = None
    experience: Experience | None = None
