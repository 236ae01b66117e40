"""AdaptiveFALP: run a list of stages, and keep the policy that does best on validation paths.

`schedule.py` lists the stages for each kind of problem, and docs/agents.md explains them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from falp.agents.adaptive.schedule import repeated_stage, stages_for, upcoming
from falp.agents.adaptive.stage import AdaptivePlan, Search, Situation, Stage
from falp.agents.common import defaults
from falp.agents.common.fit import Fit, Iterate, Measures
from falp.agents.common.limits import require_memory
from falp.agents.common.protocols import ValuePolicy
from falp.agents.common.streams import Draw
from falp.agents.fitting.job import Job
from falp.agents.fitting.loop import IterativeAgent
from falp.agents.fitting.validation import validation_score
from falp.agents.policies.table import TablePolicy
from falp.agents.sampling.evaluation import Score
from falp.agents.storage.archive import saved
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.model import Model


@saved("adaptive-falp")
@dataclass(eq=False, kw_only=True)
class AdaptiveFALP(IterativeAgent[ValuePolicy, Search, AdaptivePlan]):
    """The recommended agent. Every default suits the problem's size, and `plan` shows them.

    Args:
        exact: None solves a finite problem exactly when that is affordable, True insists on it, and
            False always approximates. The `stage` of each record in `history` says which happened.
        n_features: Random features in each fit of the value function.
        n_constraints: States sampled for each such fit, over all dates.
        rollout_steps: Simulated steps for policy gradient, in all. More gives a slightly better
            policy.
        solver: Any CVXPY solver's name. The default is built for the smoothed LP.
        discount: Replaces the problem's discount, and is required if it has none.
        seed: Equal seeds give equal fits; None draws a fresh one.
        iterations: Stages to run. The default is the whole list.
        time_limit: Start no new iteration after this many seconds.
        min_improvement: Stop when the validation return gains less than this share.
        target_gap: Stop when the validation return is within this share of the bound.

    Raises:
        ValueError: If an argument is out of range or, in `fit`, `exact=True` cannot be met.

    Example:
        >>> env = gym.make("KnockOutBermudan-v0", n_assets=2, exercise_dates=4)
        >>> agent = falp.AdaptiveFALP(n_constraints=5000).fit(env)
        >>> [record.stage for record in agent.history]
        ['backward pass', 'backward pass']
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
        model, stages = job.model, self._stages(job.model)
        features = self.n_features or defaults.adaptive_feature_count(model)
        rows = defaults.adaptive_state_count(model, features)
        rows = self.n_constraints or min(rows, len(job.transitions or ()) or rows)
        require_memory(
            f"A fit with n_features={features:,} and n_constraints={rows:,}",
            rows * (120.0 * features / (model.horizon or 1) + 40 * model.state_rows.size),
        )
        return AdaptivePlan(
            seed=job.seed,
            discount=model.discount,
            iterations=self.iterations or len(stages),
            n_features=features,
            n_constraints=rows,
            solver=self.solver,
            exact=self.exact,
            rollout_steps=self.rollout_steps or defaults.rollout_steps(model),
            stages=tuple(stage.name for stage in stages),
        )

    def _algorithm(
        self, job: Job, plan: AdaptivePlan, fit: Fit[ValuePolicy, Search] | None
    ) -> Iterator[Iterate[ValuePolicy, Search]]:
        stages = self._stages(job.model)
        best, search = (fit.policy, fit.state) if fit else (None, None)
        done, position = len(fit.history) if fit else 0, search.position if search else 0
        while True:
            listed = upcoming(stages, position, best)
            if listed is None and fit is None and self.iterations is None:
                return
            stage = repeated_stage(stages, best) if listed is None else stages[listed]
            position = len(stages) if listed is None else listed + 1
            proposal = stage.propose(Situation(job, plan, job.rng(Draw.STAGE, done), best, search))
            if proposal is None:
                continue
            measures, returns = Measures(stage=stage.name) | proposal.measures, np.empty(0)
            if not isinstance(proposal.policy, TablePolicy):  # an optimum needs no validation
                score = validation_score(proposal.policy, job.seed)
                measures = Measures(n_features=plan.n_features, validation=score.mean) | measures
                returns = score.returns
            if best is None or search is None or self._adopts(stage, returns, search):
                best = proposal.policy
            else:
                returns = search.best_returns
            done, search = done + 1, Search(position, proposal.policy, returns, proposal.step_size)
            yield Iterate(best, search, measures)

    def _comparable_scores(self, fit: Fit[ValuePolicy, Search]) -> list[float]:
        """Small gains from one kind of stage say nothing about the kinds that are still to come."""
        stages, name = self._stages(fit.policy.model), fit.history[-1].stage
        tried = {record.stage for record in fit.history}
        if any(stage.name not in tried for stage in stages[fit.state.position :]):
            return []
        return super()._comparable_scores(
            replace(fit, history=tuple(record for record in fit.history if record.stage == name))
        )

    def _stages(self, model: Model) -> list[Stage]:
        return stages_for(model, self.exact)

    def _adopts(self, stage: Stage, returns: Array, search: Search) -> bool:
        if len(returns) != len(search.best_returns) or not len(returns):
            return True
        lead = Score.of(returns - search.best_returns)
        return lead.mean >= -stage.tolerance * lead.stderr
