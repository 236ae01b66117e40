"""The loop of every fit: propose, validate, record, and ask the stopping rules."""

import math
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from falp.agents.core.fit import Candidate, Fit, Plan, Predictor, Record, ValuePolicy
from falp.agents.core.selection import Comparison, as_measures
from falp.agents.core.stopping_rules import Iterations, Rule, TimeLimit
from falp.agents.core.streams import Draw, Purpose, stream
from falp.agents.core.transitions import Transitions
from falp.agents.policies.rule import RulePolicy, own_policy
from falp.agents.simulation.foreign import Foreign
from falp.agents.simulation.stepping import Stepped
from falp.envs.core import Problem
from falp.utils import deadline
from falp.utils.machine import own_threads

V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")

# This is the stop reason of a fit that is asked for more than it can gain.
CONVERGED = "converged"


@dataclass(frozen=True, eq=False)
class Job:
    """What one fit works on."""

    problem: Problem
    seed: int
    # This is the user's own sample, if one was given.
    transitions: Transitions | None = None
    # This is the user's own log, if the model was estimated from one.
    log: Transitions | None = None
    # This is the real environment, if this fit may spend steps in it.
    env: Stepped | None = None
    # This is the user's own policy, to start from and to compare with.
    rule: Predictor | None = None
    # This is the gap that the user asked for, which a method that measures its own must confirm.
    target_gap: float | None = None

    @property
    def baseline(self) -> Foreign | RulePolicy | None:
        if self.rule is None:
            return None
        if own_policy(self.rule, self.problem) is not None:
            return RulePolicy(self.problem, self.rule)
        return Foreign(self.rule, self.problem, "baseline")

    def rng(self, draw: Draw, *keys: int) -> np.random.Generator:
        return stream(Purpose.FIT, self.seed, draw, *keys)


class Algorithm(ABC, Generic[V, S]):
    """One way to propose policies. It goes on from `fit`, which each iteration replaces."""

    # This is the stop reason if nothing more is proposed.
    spent_reason = Iterations.name
    # If this is False, the latest policy is kept, however it compares with the best.
    selects = True

    def __init__(
        self, fit: Fit[V, S] | None, seed: int, plan: Plan | None, log: Transitions | None
    ) -> None:
        self.fit = fit
        self.seed = seed
        self.plan = plan
        self.log = log

    @property
    def remaining(self) -> int:
        """The most candidates that it may still propose."""
        return sys.maxsize

    @abstractmethod
    def propose(self) -> Candidate[V, S] | None:
        """The next candidate, or None if no more can pay."""

    def validate(self, candidate: Candidate[V, S]) -> Comparison | None:
        """Compare the candidate with the best policy. With None, it is accepted untested."""
        return None

    def record(self, candidate: Candidate[V, S], comparison: Comparison | None) -> None:
        """Add the candidate to the history, and keep the best policy."""
        fit = self.fit
        history = self.fit.history if self.fit else ()
        record = Record(len(history) + 1, history[-1].seconds if fit else 0.0, **candidate.measures)
        policy = candidate.policy
        returns = None
        if comparison is not None:
            returns = comparison.ours
            best = record.iteration
            if fit is not None and self.selects and not comparison.wins:
                policy = fit.policy
                returns = comparison.theirs
                best = history[-1].best_iteration or len(history)
            record = replace(record, best_iteration=best, **as_measures(comparison.score))
        parts = policy, (*history, record), candidate.state, self.seed, self.plan
        self.fit = Fit(*parts, latest=candidate.policy, returns=returns, log=self.log)

    def result(self) -> Fit[V, S] | None:
        """What the agent keeps when the loop ends, even by an error."""
        return self.fit


def train(
    algorithm: Algorithm[V, S],
    rules: Sequence[Rule],
    stand_in: Callable[[], Candidate[V, S]],
    time_limit: float = math.inf,
    spent: float = 0.0,
) -> str:
    """Iterate until there is a reason to stop, and return that reason.

    `spent` seconds went into preparing. The clock stops while the rules are asked, since one of
    them runs the user's callback. If time runs out before any candidate, `stand_in` gives one.
    """
    earlier = algorithm.fit.history[-1].seconds if algorithm.fit else 0.0
    while True:
        started = time.perf_counter()
        candidate = None
        late = False
        try:
            with own_threads(), deadline.within(time_limit - spent):
                if (candidate := algorithm.propose()) is None:
                    return algorithm.spent_reason
                algorithm.record(candidate, algorithm.validate(candidate))
                for rule in rules:
                    algorithm.fit = algorithm.fit and rule.measured(algorithm.fit)
        except deadline.OutOfTime:
            late = True
            if algorithm.fit is None:
                algorithm.record(candidate or stand_in(), None)
        assert algorithm.fit is not None
        spent += time.perf_counter() - started
        algorithm.fit = fit = algorithm.fit.amended(seconds=earlier + spent)
        if late:
            return TimeLimit.name
        for rule in rules:
            if rule.stops(fit):
                return rule.name
