"""What a stage of AdaptiveFALP is given, and what it must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from falp.agents.common.fit import Measures, Plan
from falp.agents.common.protocols import Policy, ValuePolicy
from falp.agents.fitting.job import Job
from falp.agents.policies.constant import best_constant
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array


@saved("search")
@dataclass(frozen=True, eq=False)
class Search:
    """Where the search stands. The agent acts by its best iterate, which need not be the latest."""

    position: int  # of the stage that is under way or comes next
    latest: ValuePolicy
    best_returns: Array | None  # on the validation paths, or on the first few
    rounds: int = 0  # that this stage has made
    misses: int = 0  # its latest rounds in a row that gained nothing
    restarts: int = 0  # that this stage has had
    leader: int = 0  # the position of the stage that made the best iterate


@saved("adaptive-plan")
@dataclass(frozen=True, kw_only=True)
class AdaptivePlan(Plan):
    exact: bool | None
    improvement_features: int  # for actor-critic and policy iteration
    improvement_states: int  # in each of their steps
    stages: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Situation:
    job: Job
    plan: AdaptivePlan
    rng: np.random.Generator
    best: ValuePolicy | None
    own: ValuePolicy | None  # what this stage proposed in its last round
    rounds: int  # that this stage has made


class Proposal(NamedTuple):
    policy: ValuePolicy
    measures: Measures
    converged: bool = False  # more rounds of this stage cannot pay


@dataclass(frozen=True, kw_only=True)
class Stage(ABC):
    """One way to propose policies. It runs until it converges, or its rounds or patience end."""

    name: ClassVar[str]
    # Whether later rounds refine earlier ones, by steps too small for validation to see.
    averages: ClassVar[bool] = False

    rounds: int = 1
    patience: int = 1  # rounds in a row that may gain nothing
    restarts: int = 0  # further rounds that it may take, one for each that gains much
    only_if_leading: bool = False  # skip it unless a stage of its name made the best iterate

    @abstractmethod
    def propose(self, now: Situation) -> Proposal | None:
        """A policy, or None if the stage turns out not to apply."""


def starting_policy(now: Situation) -> Policy:
    """The best so far or, before there is one, the best constant action."""
    return now.best or best_constant(now.job.problem, now.job.seed)[0]
