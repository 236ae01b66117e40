"""AdaptiveFALP: run a short list of methods, and keep the best policy on validation paths.

`pipeline.py` has the list, and docs/agents.md explains it.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from falp.agents.adaptive.lp import GuidedLP
from falp.agents.adaptive.method import AdaptivePlan, Method
from falp.agents.adaptive.pipeline import Pipeline, State, methods_for
from falp.agents.core import defaults
from falp.agents.core.defaults import require_memory
from falp.agents.core.fit import Fit, ValuePolicy
from falp.agents.core.iterative import IterativeAgent
from falp.agents.core.training import Job
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.policy import SOLVED_BY_PART
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.rule import RulePolicy
from falp.agents.policies.search import require_few_entries
from falp.agents.policies.table import TablePolicy
from falp.agents.simulation.values import simulated_values
from falp.agents.storage.archive import saved
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Array, Problem
from falp.utils import checks

# `value` averages this many simulated paths from a state.
_VALUE_PATHS = 64


@saved("adaptive-falp")
@dataclass(eq=False, kw_only=True)
class AdaptiveFALP(IterativeAgent[ValuePolicy, State, AdaptivePlan]):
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
        iterations: Rounds to run, over all methods. By default each method runs until it stops
            gaining. More rounds than that start the list again, with larger samples.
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

    keeps_baseline: ClassVar[bool] = True
    takes_convex_models: ClassVar[bool] = True

    rollout_steps: int | None = None
    exact: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rollout_steps = checks.optional_whole("rollout_steps", self.rollout_steps, 1, 10**11)
        self.exact = None if self.exact is None else checks.flag("exact", self.exact)

    def _plan(self, job: Job) -> AdaptivePlan:
        if not isinstance(job.problem.model, StagedModel):
            require_few_entries(job.problem)
        problem = job.problem
        methods = self._methods(job)
        features, rows = methods[-1].sizes(problem, self.n_features)
        rows = self.n_constraints or min(rows, len(job.transitions or ()) or rows)
        require_memory(
            f"A fit with n_features={features:,} and n_constraints={rows:,}",
            rows * (120.0 * features / problem.dates + 40 * problem.state_rows.size),
        )
        return AdaptivePlan(
            seed=job.seed,
            discount=problem.discount,
            iterations=self.iterations or sum(each.most_rounds(problem) for each in methods),
            n_features=features,
            n_constraints=rows,
            solver=self.solver,
            exact=self.exact,
            improvement_features=self.n_features or defaults.improvement_features(problem),
            improvement_states=defaults.improvement_states(
                problem, self.n_constraints, self.rollout_steps
            ),
            stages=tuple(method.name for method in methods),
            value_paths=_value_paths(problem),
        )

    def _algorithm(
        self, job: Job, plan: AdaptivePlan, fit: Fit[ValuePolicy, State] | None
    ) -> Pipeline:
        return Pipeline(
            job, plan, fit, self._methods(job), fit is not None or bool(self.iterations)
        )

    def _unused(self, job: Job, fit: Fit[Any, Any]) -> dict[str, str]:
        if isinstance(fit.policy, TablePolicy):
            why = "the problem was solved exactly; pass exact=False to approximate it"
            return dict.fromkeys(["n_features", "n_constraints", "rollout_steps", "solver"], why)
        if isinstance(job.problem.model, StagedModel):
            why = "a ConvexModel is solved by SDDP"
            return dict.fromkeys(["n_features", "n_constraints", "rollout_steps", "solver"], why)
        if isinstance(job.problem.model, Coupled):
            unused = dict.fromkeys(["n_features", "n_constraints", "rollout_steps"], SOLVED_BY_PART)
            return unused | ({"solver": "no LP sets prices by date"} if job.problem.horizon else {})
        unused = {}
        if not any(isinstance(method, GuidedLP) for method in self._methods(job)):
            unused["solver"] = "no method for this problem solves an LP"
        if job.problem.horizon is not None:
            unused["rollout_steps"] = "with a horizon, n_constraints sets the number of states"
        return unused

    def _values(self, states: Array) -> Array:
        fit = self.fitted
        paths = self.plan.value_paths if self.plan else 0
        if isinstance(fit.policy, RulePolicy):
            paths = paths or _VALUE_PATHS
        # A table's values are exact. A lookahead in a model that loops in Python would take hours.
        slow = isinstance(fit.policy, Greedy) and paths > 1 and not fit.policy.problem.batched
        if paths and not (slow or isinstance(fit.policy, TablePolicy)):
            return simulated_values(fit.policy, states, paths, fit.seed)
        return fit.policy.value(states)

    def _scores(self, states: Array) -> Array:
        # The fitted values rank the actions well enough, but their level may be far off.
        shifts = self._values(states) - self.fitted.policy.value(states)
        return self.fitted.policy.scores(states) + shifts[:, None]

    def _hurried(self, problem: Problem) -> Self:
        return replace(super()._hurried(problem), exact=False)

    def _methods(self, job: Job) -> list[Method]:
        return methods_for(job, self.exact)


def _value_paths(problem: Problem) -> int:
    if isinstance(problem.model, StagedModel):
        return 0  # The cuts' values are within the gap of what the policy earns.
    if problem.stopping is not None or isinstance(problem.model, Coupled):
        # Their values are fitted on all states, and one path's return varies greatly.
        return 0
    return _VALUE_PATHS if problem.noise_dim else 1
