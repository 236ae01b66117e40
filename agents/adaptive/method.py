"""What a method of AdaptiveFALP is given for one round, and what it must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.fit import Candidate, Plan, Policy, ValuePolicy
from falp.agents.core.training import Job
from falp.agents.policies.constant import scanned_constant
from falp.agents.storage.archive import saved
from falp.envs.core import Problem

Proposal = Candidate[ValuePolicy, None]


@saved("adaptive-plan")
@dataclass(frozen=True, kw_only=True)
class AdaptivePlan(Plan):
    """Besides the sizes, `stages` names the methods that apply, in the order in which they run."""

    exact: bool | None
    # The actor-critic and policy iteration use this many features.
    improvement_features: int
    # They sample this many states in each of their steps.
    improvement_states: int
    stages: tuple[str, ...]
    # `value` simulates this many paths from a state or, with none, uses the policy's fitted values.
    value_paths: int = 0


@dataclass(frozen=True, eq=False)
class Turn:
    """What a method works from.

    Attributes:
        best: The best policy of all methods so far, if there is one.
        latest: This method's own last proposal, unless that was clearly worse than the best.
        number: Which of the method's own rounds this is, counted from 1.
        step_size: It starts at 1 or below, and halves after each round that gains little.
        effort: It multiplies the size of a sample, and doubles when the list starts again.
    """

    job: Job
    plan: AdaptivePlan
    rng: np.random.Generator
    best: ValuePolicy | None
    latest: Policy | None
    number: int
    step_size: float
    effort: int

    @property
    def start(self) -> Policy:
        """The policy to improve. Steps too small for validation to see then still add up."""
        return self.latest or self.best or scanned_constant(self.job.problem, self.rng)

    def share(self, first: float) -> float:
        """The share of its usual work that a method does in this round.

        Its first round may do less, to show cheaply whether it can gain.
        """
        return first if self.number == 1 else self.effort


class Method(ABC):
    """One way to propose policies."""

    name: ClassVar[str]
    # If this is True, no other method can beat it once it has converged, so the rest are skipped.
    conclusive: ClassVar[bool] = False

    @abstractmethod
    def applies(self, job: Job) -> bool: ...

    @abstractmethod
    def propose(self, turn: Turn) -> Proposal | None:
        """A policy, or None if the method has nothing more to offer."""

    def is_validated(self, job: Job) -> bool:
        """Whether its proposals are scored on validation paths, rather than accepted untested."""
        return defaults.effort(job.problem).rounds > 1

    def most_rounds(self, problem: Problem) -> int:
        return defaults.effort(problem).rounds

    def sizes(self, problem: Problem, n_features: int | None) -> tuple[int, int]:
        """The features and states of each fit of the values, which the last method sets for all."""
        count = n_features or defaults.adaptive_feature_count(problem)
        return count, defaults.adaptive_state_count(problem, count)
