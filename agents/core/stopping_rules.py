"""The reasons to stop a fit, each a small `Rule`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from falp.agents.bounds import FINITE, LAGRANGIAN, RELAXATION, Bound, LooseBoundWarning
from falp.agents.bounds.bound import Request, bound_policy, require_true_model
from falp.agents.convex.policy import CutPolicy
from falp.agents.convex.rounds import NARROW_GAP
from falp.agents.core.fit import Fit, ValuePolicy
from falp.agents.core.selection import as_measures, validation_returns
from falp.agents.policies.table import TablePolicy
from falp.agents.simulation.rollouts import Score
from falp.utils import notices

V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")


class Rule(ABC):
    """A reason to stop, as in section 4.3 of the paper. Its `name` becomes `stop_reason`."""

    name: ClassVar[str]

    def measured(self, fit: Fit[V, S]) -> Fit[V, S]:
        """The fit, with anything that `stops` needs added to its last record."""
        return fit

    @abstractmethod
    def stops(self, fit: Fit[Any, Any]) -> bool: ...


@dataclass(frozen=True)
class Iterations(Rule):
    name = "iterations"

    last: int

    def stops(self, fit: Fit[Any, Any]) -> bool:
        return len(fit.history) >= self.last


@dataclass(frozen=True)
class TimeLimit(Rule):
    name = "time_limit"

    seconds: float

    def stops(self, fit: Fit[Any, Any]) -> bool:
        return fit.history[-1].seconds >= self.seconds


@dataclass(frozen=True)
class Callback(Rule):
    """It hands each fit to a function, which stops the loop by returning False."""

    name = "callback"

    function: Callable[[Fit[Any, Any]], object]

    def stops(self, fit: Fit[Any, Any]) -> bool:
        answer = self.function(fit)
        return answer is False or answer is np.False_


@dataclass
class TargetGap(Rule):
    name = "target_gap"

    target: float
    limit: Bound | None = None

    def measured(self, fit: Fit[V, S]) -> Fit[V, S]:
        policy = fit.policy
        if isinstance(policy, CutPolicy):  # Each of its rounds measures its own gap.
            gap = fit.history[-1].gap or 0.0
            if policy.is_solved and gap > max(self.target, NARROW_GAP):
                notices.warn(
                    f"The gap stays at {gap:.2%}, above target_gap, since the bound ignores whole "
                    "numbers. More cuts cannot narrow it, though the policy may well be the best."
                )
            return fit
        # These kinds of bound do not depend on the policy, so they are computed once.
        if self.limit is None or self.limit.method not in (FINITE, LAGRANGIAN, RELAXATION):
            require_true_model(policy.problem)
            # The bound is expected to be far from the policy's return in the first iterations.
            with notices.silenced(LooseBoundWarning):
                self.limit = bound_policy(
                    policy.decide, policy.value, policy.problem, Request(fit.seed)
                )
        # The gap needs paths that played no part in choosing the policy.
        if "policy_value" in (details := self.limit.details):
            score = Score(details["policy_value"], details["policy_stderr"], np.empty(0))
        else:
            score = _score(fit, fit.seed + 1)
        if fit.history[-1].validation is None:
            fit = fit.amended(**as_measures(score))
        return fit.amended(gap=_relative_gain(self.limit.value, score.mean))

    def stops(self, fit: Fit[Any, Any]) -> bool:
        return (gap := fit.history[-1].gap) is not None and gap <= self.target


@dataclass(frozen=True)
class MinImprovement(Rule):
    """It compares a stage only with itself, since its small gains say nothing about the others."""

    name = "min_improvement"

    share: float

    def measured(self, fit: Fit[V, S]) -> Fit[V, S]:
        last = fit.history[-1]
        if last.validation is None and last.steps is None:
            return fit.amended(**as_measures(_score(fit, fit.seed)))
        return fit

    def stops(self, fit: Fit[Any, Any]) -> bool:
        own = [record for record in fit.history if record.stage == fit.history[-1].stage]
        scores = [record.validation for record in own if record.validation is not None]
        return len(scores) > 1 and _relative_gain(scores[-1], max(scores[:-1])) < self.share


def _score(fit: Fit[Any, Any], seed: int) -> Score:
    last = fit.history[-1]
    # A table's return is known exactly, so it needs no simulation.
    if isinstance(fit.policy, TablePolicy) and last.objective is not None:
        return Score(last.objective, 0.0, np.empty(0))
    return Score.of(validation_returns(fit.policy, seed))


def _relative_gain(new: float, old: float) -> float:
    if old == 0:
        return 0.0 if new == 0 else math.copysign(math.inf, new)
    return (new - old) / abs(old)
