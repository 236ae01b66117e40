"""The stages of AdaptiveFALP, one to a file. This file says what a stage is given and must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from falp.agents import defaults
from falp.agents.fit import Candidate, Plan, Policy, Record, ValuePolicy
from falp.agents.policies.constant import scanned_constant
from falp.agents.storage.archive import saved
from falp.agents.training import Job
from falp.envs.core import Problem

# How a round's candidate compared with the best policy so far. Saved agents hold these words.
LEAP, GAIN, LEVEL, LOSS, CONVERGED = "leap", "gain", "level", "loss", "converged"

_COOLING = 0.5

StageCandidate = Candidate[ValuePolicy, None]


@saved("adaptive-plan")
@dataclass(frozen=True, kw_only=True)
class AdaptivePlan(Plan):
    exact: bool | None
    improvement_features: int  # for actor-critic and policy iteration
    improvement_states: int  # in each of their steps
    stages: tuple[str, ...]
    value_paths: int = (
        0  # `value` simulates this many paths from a state or, with none, uses a fit.
    )


@dataclass(frozen=True, eq=False)
class Turn:
    """What a stage is given for one round."""

    job: Job
    plan: AdaptivePlan
    rng: np.random.Generator
    best: ValuePolicy | None  # of all stages so far
    own: Policy | None  # what to go on from instead: its own last candidate, unless that lost
    stage: "Stage"
    outcomes: tuple[str, ...]  # of its earlier rounds
    history: tuple[Record, ...]  # of all stages

    @property
    def number(self) -> int:
        """Of this round among the stage's own, counted from 1."""
        return len(self.outcomes) + 1

    @property
    def rounds(self) -> int:
        return self.stage.rounds_used(self.outcomes)

    @property
    def share(self) -> float:
        """Of the stage's usual work, which may be less in its first round."""
        return 1.0 if self.outcomes else self.stage.trial_share

    @property
    def heat(self) -> float:
        """Steps shrink with each round used up, and by more after one that made things worse."""
        return _COOLING ** (self.rounds + self.outcomes.count(LOSS))

    @property
    def start(self) -> Policy:
        """The policy to improve. Before there is one, that is a good constant action."""
        return self.own or self.best or scanned_constant(self.job.problem, self.rng)


@dataclass(frozen=True, kw_only=True)
class Stage(ABC):
    """One way to propose policies."""

    name: ClassVar[str]
    # Whether later rounds refine earlier ones, by steps too small for validation to see.
    refines: ClassVar[bool] = False

    rounds: int = 1  # that it may use up
    trial: int = 1  # rounds that it gets in its first turn, even if they lose
    trial_share: float = 1.0  # of its usual work, in its first round
    free_leaps: int = 0  # rounds that gain so much that it keeps its turn, and that do not count
    patience: int = 1  # rounds in a row that may gain nothing, while it has the best policy
    encore: bool = False  # whether it gets a second turn without having earned the lead
    validated: bool = True  # if not, each candidate is taken on trust

    @abstractmethod
    def propose(self, turn: Turn) -> StageCandidate | None:
        """A policy, or None if the stage turns out not to apply."""

    def sizes(self, problem: Problem, n_features: int | None) -> tuple[int, int]:
        """The features and states of each fit of the values, which the last stage sets for all."""
        count = n_features or defaults.adaptive_feature_count(problem)
        return count, defaults.adaptive_state_count(problem, count)

    def rounds_used(self, outcomes: Sequence[str]) -> int:
        return len(outcomes) - min(outcomes.count(LEAP), self.free_leaps)

    def keeps_turn(self, outcomes: Sequence[str]) -> bool:
        leaping = outcomes[-1] == LEAP and outcomes.count(LEAP) <= self.free_leaps
        return leaping or (len(outcomes) < self.trial and outcomes[-1] != CONVERGED)

    def goes_on(self, outcomes: Sequence[str], leads: bool) -> bool:
        """Whether another round may pay, once every stage has had its first turn."""
        if outcomes[-1] == CONVERGED or self.rounds_used(outcomes) >= self.rounds:
            return False
        if not (self.encore or (leads and (LEAP in outcomes or GAIN in outcomes))):
            return False
        misses = (LOSS,) if self.refines else (LOSS, LEVEL)
        last = outcomes[-(self.patience if leads else 1) :]
        return not all(outcome in misses for outcome in last)
