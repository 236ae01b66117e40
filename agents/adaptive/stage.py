"""What a stage of AdaptiveFALP is given, and what it must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from falp.agents.common.fit import Measures, Plan
from falp.agents.common.protocols import ValuePolicy
from falp.agents.fitting.job import Job
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array


@saved("step-size")
@dataclass(frozen=True)
class StepSize:
    """What one round of policy gradient learns for the next."""

    radius: float = 0.05  # the step length, as a share of the action range
    pair_steps: float = 60.0  # what one pair of twin paths costs


@saved("search")
@dataclass(frozen=True, eq=False)
class Search:
    """Where the search stands. The agent acts by its best iterate, which need not be the latest."""

    position: int  # of the next stage in the list
    latest: ValuePolicy
    best_returns: Array  # on the validation paths
    step_size: StepSize


@saved("adaptive-plan")
@dataclass(frozen=True, kw_only=True)
class AdaptivePlan(Plan):
    exact: bool | None
    rollout_steps: int
    stages: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Situation:
    job: Job
    plan: AdaptivePlan
    rng: np.random.Generator
    best: ValuePolicy | None
    search: Search | None


class Proposal(NamedTuple):
    policy: ValuePolicy
    measures: Measures
    step_size: StepSize = StepSize()


class Stage(ABC):
    """One way to propose a policy."""

    name: ClassVar[str]
    # How many standard errors a proposal may trail the best on validation, and still replace it.
    tolerance: ClassVar[float] = 0.0

    @abstractmethod
    def propose(self, now: Situation) -> Proposal | None:
        """A policy, or None if the stage turns out not to apply."""

    def suits(self, best: ValuePolicy | None) -> bool:
        """Whether the stage is worth running, given the best policy so far."""
        return True
