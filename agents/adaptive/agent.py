"""AdaptiveFALP: run a list of stages, and keep the policy that does best on validation paths.

`schedule.py` lists the stages for each kind of problem, and docs/agents.md explains them.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from falp.agents import defaults
from falp.agents.adaptive.schedule import Standings, stages_for, waiting
from falp.agents.adaptive.simulated_value import is_worth_simulating, simulated_values, value_paths
from falp.agents.adaptive.stages import (
    CONVERGED,
    GAIN,
    LEAP,
    LEVEL,
    LOSS,
    AdaptivePlan,
    Stage,
    Turn,
)
from falp.agents.adaptive.stages.lp import GuidedLP
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.policy import SOLVED_BY_PART
from falp.agents.defaults import require_memory
from falp.agents.fit import Candidate, Fit, Measures, ValuePolicy
from falp.agents.iterative import IterativeAgent
from falp.agents.policies.search import require_few_entries
from falp.agents.policies.table import TablePolicy
from falp.agents.runtime.streams import Draw
from falp.agents.selection import CLOSE, Comparison, compare_on_paths
from falp.agents.storage.archive import saved
from falp.agents.training import Algorithm, Job
from falp.envs.core import Array, Problem, checks

_NEGLIGIBLE = 1e-4  # a gain of this share of the return is none


class Contest(Algorithm[ValuePolicy, Standings]):
    """Each iteration is a round of the stage whose turn it is.

    If it `goes_on`, the leader takes any rounds that are asked for after all stages have finished.
    """

    plan: AdaptivePlan

    def __init__(
        self,
        job: Job,
        plan: AdaptivePlan,
        fit: Fit[ValuePolicy, Standings] | None,
        stages: list[Stage],
        goes_on: bool,
    ) -> None:
        super().__init__(fit, job.seed, plan, job.log)
        self._job, self._stages, self._goes_on = job, stages, goes_on
        self._stage, self._resumed = stages[0], fit is not None

    def propose(self) -> Candidate[ValuePolicy, Standings] | None:
        fit, standings = self.fit, self.fit.state if self.fit else {}
        rng = self._job.rng(Draw.STAGE, len(fit.history) if fit else 0)
        for stage in self._queue():
            self._stage = stage
            outcomes = standings.get(stage.name, ())
            # Steps too small for validation to see still add up, so a stage goes on from its own.
            follows = fit and fit.history[-1].stage == stage.name and LOSS not in outcomes[-1:]
            best, own = (fit.policy, fit.latest if follows else None) if fit else (None, None)
            history = tuple(fit.history) if fit else ()
            turn = Turn(self._job, self.plan, rng, best, own, stage, outcomes, history)
            if (found := stage.propose(turn)) is not None:
                measures = Measures(stage=stage.name) | found.measures
                if stage.validated:
                    measures.setdefault("n_features", self.plan.n_features)
                return Candidate(found.policy, standings, measures, found.converged)
        return None

    def validate(self, candidate: Candidate[ValuePolicy, Standings]) -> Comparison | None:
        if not self._stage.validated:
            return None
        return compare_on_paths(candidate.policy, self.fit, self.seed)

    def record(
        self, candidate: Candidate[ValuePolicy, Standings], comparison: Comparison | None
    ) -> None:
        if candidate.state is not None and (name := candidate.measures.get("stage")):
            outcome = _outcome(comparison)
            outcome = CONVERGED if candidate.converged and outcome != LOSS else outcome
            outcomes = (*candidate.state.get(name, ()), outcome)
            candidate = replace(candidate, state=candidate.state | {name: outcomes})
        super().record(candidate, comparison)

    def _queue(self) -> list[Stage]:
        if (fit := self.fit) is None:
            return self._stages
        if isinstance(fit.policy, TablePolicy):  # only `partial_fit` asks for the optimum again
            return self._stages[:1] if self._resumed else []
        leader = fit.history[(fit.history[-1].best_iteration or 0) - 1].stage
        queue = waiting(self._stages, fit.state, fit.history[-1].stage, leader)
        if queue or not self._goes_on:
            return queue
        return [stage for stage in self._stages if stage.name == leader] or self._stages[-1:]


def _outcome(comparison: Comparison | None) -> str:
    if comparison is None:
        return LEVEL
    lead, size = comparison.lead, abs(np.append(comparison.theirs, comparison.ours).mean())
    if abs(lead.mean) > CLOSE * size + 2 * lead.stderr:
        return LEAP if lead.mean > 0 else LOSS
    return GAIN if lead.mean > max(_NEGLIGIBLE * size, lead.stderr) else LEVEL


@saved("adaptive-falp")
@dataclass(eq=False, kw_only=True)
class AdaptiveFALP(IterativeAgent[ValuePolicy, Standings, AdaptivePlan]):
    """The recommended agent. Every default suits the problem's size, and `plan` shows them.

    Args:
        exact: None solves a finite problem exactly when that is affordable, True insists on it, and
            False always approximates. The `stage` of each record in `history` says which happened.
        n_features: Random features in each fit of the value function.
        n_constraints: States sampled for each such fit, over all dates.
        rollout_steps: A limit on the simulated steps that supply the later stages' states.
        solver: Any CVXPY solver's name. It applies to the stages that solve LPs.
        discount: Replaces the problem's discount, and is required if it has none.
        seed: Equal seeds give equal fits; None draws a fresh one.
        iterations: Rounds to run, over all stages. By default each ends when more cannot pay.
        time_limit: Stop within a few seconds of this many, with the best policy so far.
        min_improvement: Stop when the validation return gains less than this share.
        target_gap: Stop when the validation return is within this share of the bound.

    Raises:
        ValueError: If an argument is out of range or, in `fit`, `exact=True` cannot be met.

    Examples:
        >>> env = gym.make("KnockOutBermudan-v0", n_assets=2, exercise_dates=4)
        >>> agent = falp.AdaptiveFALP(n_constraints=5000).fit(env)
        >>> [record.stage for record in agent.history]
        ['backward pass']
        >>> int(agent.act([165, 100, 0, 1]))
        1
    """

    rollout_steps: int | None = None
    exact: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rollout_steps = checks.optional_whole("rollout_steps", self.rollout_steps, 1, 10**11)
        self.exact = None if self.exact is None else checks.flag("exact", self.exact)

    def _plan(self, job: Job) -> AdaptivePlan:
        require_few_entries(job.problem)
        problem, stages = job.problem, self._stages(job)
        features, rows = stages[-1].sizes(problem, self.n_features)
        rows = self.n_constraints or min(rows, len(job.transitions or ()) or rows)
        require_memory(
            f"A fit with n_features={features:,} and n_constraints={rows:,}",
            rows * (120.0 * features / problem.dates + 40 * problem.state_rows.size),
        )
        return AdaptivePlan(
            seed=job.seed,
            discount=problem.discount,
            iterations=self.iterations or sum(stage.rounds + stage.free_leaps for stage in stages),
            n_features=features,
            n_constraints=rows,
            solver=self.solver,
            exact=self.exact,
            improvement_features=self.n_features or defaults.improvement_features(problem),
            improvement_states=defaults.improvement_states(
                problem, self.n_constraints, self.rollout_steps
            ),
            stages=tuple(stage.name for stage in stages),
            value_paths=value_paths(problem),
        )

    def _algorithm(
        self, job: Job, plan: AdaptivePlan, fit: Fit[ValuePolicy, Standings] | None
    ) -> Contest:
        return Contest(job, plan, fit, self._stages(job), fit is not None or bool(self.iterations))

    def _unused(self, job: Job, fit: Fit[Any, Any]) -> dict[str, str]:
        if isinstance(fit.policy, TablePolicy):
            why = "the problem was solved exactly; pass exact=False to approximate it"
            return dict.fromkeys(["n_features", "n_constraints", "rollout_steps", "solver"], why)
        if isinstance(job.problem.model, Coupled):
            return dict.fromkeys(["n_features", "n_constraints", "rollout_steps"], SOLVED_BY_PART)
        unused = {}
        if not any(isinstance(stage, GuidedLP) for stage in self._stages(job)):
            unused["solver"] = "no stage for this problem solves an LP"
        if job.problem.horizon is not None:
            unused["rollout_steps"] = "with a horizon, n_constraints sets the number of states"
        return unused

    def _values(self, states: Array) -> Array:
        fit, paths = self.fitted, self.plan.value_paths if self.plan else 0
        if paths and is_worth_simulating(fit.policy):
            return simulated_values(fit.policy, states, paths, fit.seed)
        return fit.policy.value(states)

    def _scores(self, states: Array) -> Array:
        # The fitted values rank the actions well enough, but their level may be far off.
        shifts = self._values(states) - self.fitted.policy.value(states)
        return self.fitted.policy.scores(states) + shifts[:, None]

    def _hurried(self, problem: Problem) -> Self:
        return replace(super()._hurried(problem), exact=False)

    def _stages(self, job: Job) -> list[Stage]:
        return stages_for(job, self.exact)
