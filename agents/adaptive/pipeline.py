"""The methods of AdaptiveFALP, in their order, and the one rule that says when each stops.

Each round of a method proposes a policy, which is scored on the same validation paths as the best
so far. A method stops at its first round that gains nothing or, once it has gained, at the second
such round in a row. It also stops if it says that it has converged.

Actions are *amounts* if nearby ones have similar effects, and otherwise *choices*.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from falp.agents.adaptive.actor_critic import ActorCritic
from falp.agents.adaptive.backward_pass import BackwardPass
from falp.agents.adaptive.baseline import Baseline
from falp.agents.adaptive.constant import ConstantAction
from falp.agents.adaptive.convex import DualDynamicProgramming
from falp.agents.adaptive.direct_search import DirectSearch
from falp.agents.adaptive.evolution import Evolution
from falp.agents.adaptive.exact import ExactSolve, Prices
from falp.agents.adaptive.grid import Grid
from falp.agents.adaptive.lp import GuidedLP
from falp.agents.adaptive.method import AdaptivePlan, Method, Turn
from falp.agents.adaptive.option_pass import OptionPass, StoppingPass
from falp.agents.adaptive.path_gradient import PathGradient
from falp.agents.adaptive.policy_iteration import PolicyIteration
from falp.agents.core import defaults
from falp.agents.core.fit import Candidate, Fit, Measures, ValuePolicy
from falp.agents.core.selection import CLOSE, Comparison, compare_on_paths
from falp.agents.core.streams import Draw
from falp.agents.core.training import CONVERGED, Algorithm, Job
from falp.agents.grid.policy import GridPolicy
from falp.agents.policies.rule import RulePolicy
from falp.agents.storage.archive import saved

# The first of these that applies is the only method for its problem, after an exact solve.
SPECIALISTS: tuple[Method, ...] = (
    DualDynamicProgramming(),  # The problem is a `ConvexModel`.
    Prices(),  # The problem is `Coupled`.
    OptionPass(),  # It is the built-in option.
    StoppingPass(),  # It is another stopping problem.
    DirectSearch(),  # It is learned from many short episodes, with several amounts.
)
# Otherwise all of these that apply run in turn, and each starts from the best policy so far.
GENERALISTS: tuple[Method, ...] = (
    ConstantAction(),  # The model is a true one.
    Grid(),  # The state has few entries.
    GuidedLP(),  # Small steps may get stuck: on choices or jumps, with no noise, or if learned.
    PathGradient(),  # The actions are amounts.
    ActorCritic(),  # There is no horizon, and the action is one amount or a few whole numbers.
    Evolution(),  # The actions are several amounts.
    BackwardPass(),  # There is a horizon.
    PolicyIteration(),  # There is no horizon.
)

# A gain of less than this share of the return counts as none.
_GAIN_TOLERANCE = 5e-4
# This is the first step size of a method that starts from a better policy than a constant.
_REFINING_STEP_SIZE = 0.5
# Step sizes halve down to this.
_LEAST_STEP_SIZE = 1 / 8
# Samples grow to at most this many times their first size.
_MOST_EFFORT = 8


def methods_for(job: Job, exact: bool | None) -> list[Method]:
    """The methods that apply, in order. If an exact solve succeeds, it is the only one to run."""
    finite = exact is None and job.problem.enumerable
    if exact or (finite and job.problem.effective_horizon == np.inf):
        return [ExactSolve(insist=True)]
    defaults.require_discounting(job.problem)
    special = [method for method in SPECIALISTS if method.applies(job)][:1]
    methods = special or [method for method in GENERALISTS if method.applies(job)]
    first = [ExactSolve(insist=False)] * finite + [Baseline()] * Baseline().applies(job)
    # Cuts are never validated, so a baseline is compared with them only when they are finished.
    return methods + first if DualDynamicProgramming().applies(job) else first + methods


@saved("pipeline-state")
@dataclass(frozen=True)
class State:
    """How far the pipeline has got.

    Attributes:
        waiting: The methods that have not stopped yet. The first is the one that is running.
        patience: How many more rounds in a row it may gain nothing.
        follows: Whether its last proposal is worth going on from.
        rounds: For each method, how many it has had.
        step_sizes: For each method, that of its next round.
        effort: See `Turn`.
        gained: Whether any round has gained since the list last started.
    """

    waiting: tuple[str, ...]
    patience: int = 1
    follows: bool = False
    rounds: dict[str, int] = field(default_factory=dict)
    step_sizes: dict[str, float] = field(default_factory=dict)
    effort: int = 1
    gained: bool = True

    def next_method(self) -> "State":
        return replace(self, waiting=self.waiting[1:], patience=1, follows=False)


class Pipeline(Algorithm[ValuePolicy, State]):
    """Run the methods in turn. If it `goes_on`, the list then restarts with twice the effort."""

    plan: AdaptivePlan

    def __init__(
        self,
        job: Job,
        plan: AdaptivePlan,
        fit: Fit[ValuePolicy, State] | None,
        methods: list[Method],
        goes_on: bool,
    ) -> None:
        super().__init__(fit, job.seed, plan, job.log)
        self._job = job
        self._methods = {method.name: method for method in methods}
        self._state = fit.state if fit else State(tuple(self._methods))
        self._goes_on = goes_on
        if goes_on:
            self.spent_reason = CONVERGED

    @property
    def remaining(self) -> int:
        """Each method that is waiting has at least one round to come."""
        return len(self._state.waiting)

    def propose(self) -> Candidate[ValuePolicy, State] | None:
        while self._state.waiting or self._started_again():
            method = self._methods.get(self._state.waiting[0])
            if method and (found := method.propose(self._turn(method))):
                measures = Measures(stage=method.name) | found.measures
                return Candidate(found.policy, self._state, measures, found.converged)
            self._state = self._state.next_method()
        return None

    def validate(self, candidate: Candidate[ValuePolicy, State]) -> Comparison | None:
        if not self._methods[self._state.waiting[0]].is_validated(self._job):
            return None
        comparison = compare_on_paths(candidate.policy, self.fit, self.seed)
        # The user's own rule gives way only to a policy that is visibly better. So does a grid's,
        # which is sound in states that these paths never meet, unless to a finer grid's.
        best = self.fit and self.fit.policy
        finer = isinstance(best, GridPolicy) and isinstance(candidate.policy, GridPolicy)
        favoured = isinstance(best, RulePolicy | GridPolicy) and not finer
        return comparison._replace(tolerance=-1.0) if favoured else comparison

    def record(
        self, candidate: Candidate[ValuePolicy, State], comparison: Comparison | None
    ) -> None:
        # The stand-in for a fit that ran out of time has no state.
        if candidate.state is not None:
            self._state = self._after(candidate, comparison)
            candidate = replace(candidate, state=self._state)
        super().record(candidate, comparison)
        # A file cannot hold the user's rule, so it is kept only while it is the best policy.
        if self.fit and isinstance(self.fit.latest, RulePolicy):
            self.fit = replace(self.fit, latest=None)

    def _turn(self, method: Method) -> Turn:
        fit, state = self.fit, self._state
        rng = self._job.rng(Draw.STAGE, len(fit.history) if fit else 0)
        best, latest = (fit.policy, fit.latest if state.follows else None) if fit else (None, None)
        number = state.rounds.get(method.name, 0) + 1
        return Turn(
            self._job, self.plan, rng, best, latest, number, self._step_size(), state.effort
        )

    def _step_size(self) -> float:
        from_scratch = self._leader() in (None, ConstantAction.name)
        return self._state.step_sizes.get(
            self._state.waiting[0], 1.0 if from_scratch else _REFINING_STEP_SIZE
        )

    def _after(
        self, candidate: Candidate[ValuePolicy, State], comparison: Comparison | None
    ) -> State:
        """The state once this round is counted."""
        state = self._state
        name = self._state.waiting[0]
        gains, gains_much, loses_much = _judged(comparison)
        state = replace(
            state,
            patience=2 if gains else state.patience - 1,
            follows=not loses_much,
            rounds=state.rounds | {name: state.rounds.get(name, 0) + 1},
            step_sizes=state.step_sizes
            | {name: max(self._step_size() / (1 if gains_much else 2), _LEAST_STEP_SIZE)},
            gained=state.gained or gains,
        )
        if candidate.converged and self._methods[name].conclusive and not loses_much:
            return replace(state, waiting=(name,)).next_method()
        spent = state.rounds[name] >= state.effort * self._methods[name].most_rounds(
            self._job.problem
        )
        return state.next_method() if candidate.converged or spent or not state.patience else state

    def _started_again(self) -> bool:
        """More effort may pay for as long as each pass of the list gains. The leader goes first."""
        state = self._state
        leader = self._leader()
        solved = leader == ExactSolve.name
        if solved or not (self._goes_on and state.gained and state.effort < _MOST_EFFORT):
            return False
        names = [name for name in self._methods if name != ExactSolve.name]
        waiting = tuple(
            sorted(names, key=lambda name: (name != leader, name == ConstantAction.name))
        )
        # Larger samples are less noisy, and so can bear somewhat longer steps again.
        step_sizes = {
            name: min(4 * size, _REFINING_STEP_SIZE) for name, size in state.step_sizes.items()
        }
        self._state = State(waiting, 2, False, state.rounds, step_sizes, 2 * state.effort, False)
        return True

    def _leader(self) -> str | None:
        """The method that made the best policy."""
        return self.fit.best_record.stage if self.fit and self.fit.history else None


def _judged(comparison: Comparison | None) -> tuple[bool, bool, bool]:
    """Whether a proposal gains on the best policy, whether it gains much, and if it loses much."""
    if comparison is None:
        return True, True, False
    lead = comparison.lead
    size = abs(np.append(comparison.theirs, comparison.ours).mean())
    much = CLOSE * size + 2 * lead.stderr
    return lead.mean > max(_GAIN_TOLERANCE * size, lead.stderr), lead.mean > much, lead.mean < -much
