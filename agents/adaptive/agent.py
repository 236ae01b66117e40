"""AdaptiveFALP: run a list of stages, and keep the policy that does best on validation paths.

`schedule.py` lists the stages for each kind of problem, and docs/agents.md explains them.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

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
from falp.agents.sampling.evaluation import Score
from falp.agents.storage.archive import saved
from falp.envs.core import checks
from falp.envs.core.model import Model


@saved("adaptive-falp")
@dataclass(eq=False, kw_only=True)
class AdaptiveFALP(IterativeAgent[ValuePolicy, Search, AdaptivePlan]):
    """The recommended agent. Every default suits the problem's size, and `plan` shows them.

    Args:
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
        ValueError: If an argument is out of range.

    Example:
        >>> env = gym.make("KnockOutBermudan-v0", n_assets=2, exercise_dates=4)
        >>> agent = falp.AdaptiveFALP(n_constraints=5000).fit(env)
        >>> [record.stage for record in agent.history]
        ['backward pass', 'backward pass']
        >>> int(agent.act([165, 100, 0, 1]))
        1
    """

    rollout_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rollout_steps = checks.optional_whole("rollout_steps", self.rollout_steps, 1, 10**11)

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
            rollout_steps=self.rollout_steps or defaults.rollout_steps(model),
            stages=tuple(stage.name for stage in stages),
        )

    def _algorithm(
        self, job: Job, plan: AdaptivePlan, fit: Fit[ValuePolicy, Search] | None
    ) -> Iterator[Iterate[ValuePolicy, Search]]:
        stages = self._stages(job.model)
        best, search = (fit.policy, fit.state) if fit else (None, None)
        for done in itertools.count(len(fit.history) if fit else 0):
            position = upcoming(stages, search.position if search else 0, best)
            if position is None and fit is None and self.iterations is None:
                return
            stage = repeated_stage(stages, best) if position is None else stages[position]
            proposal = stage.propose(Situation(job, plan, job.rng(Draw.STAGE, done), best, search))
            score = validation_score(proposal.policy, job.seed)
            if best is None or search is None or self._adopts(stage, score, search):
                best, returns = proposal.policy, score.returns
            else:
                returns = search.best_returns
            position = len(stages) if position is None else position + 1
            search = Search(position, proposal.policy, returns, proposal.step_size)
            measures = Measures(n_features=plan.n_features, stage=stage.name, validation=score.mean)
            yield Iterate(best, search, measures | proposal.measures)

    def _stages(self, model: Model) -> list[Stage]:
        return stages_for(model)

    def _adopts(self, stage: Stage, score: Score, search: Search) -> bool:
        lead = Score.of(score.returns - search.best_returns)
        return lead.mean >= -stage.tolerance * lead.stderr
