"""AdaptiveFALP: run a list of stages, and keep the policy that does best on validation paths.

`schedule.py` lists the stages for each kind of problem, and docs/agents.md explains them.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from falp.agents.adaptive.direct_search import DirectSearch, Found
from falp.agents.adaptive.network_training import with_own_value
from falp.agents.adaptive.schedule import stages_for
from falp.agents.adaptive.stage import AdaptivePlan, Search, Situation, Stage
from falp.agents.adaptive.verdict import judge
from falp.agents.common import defaults
from falp.agents.common.fit import Experience, Fit, Iterate, Measures, Record
from falp.agents.common.limits import require_memory
from falp.agents.common.protocols import ValuePolicy
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.common.transitions import Transitions
from falp.agents.fitting.from_steps import fits_from_steps, with_round
from falp.agents.fitting.job import Job
from falp.agents.fitting.loop import IterativeAgent
from falp.agents.fitting.validation import side_by_side, validation_returns
from falp.agents.learning.estimation import estimate_problem
from falp.agents.learning.use import Use
from falp.agents.policies.candidates import require_few_entries
from falp.agents.policies.network import NetworkPolicy
from falp.agents.policies.table import TablePolicy
from falp.agents.policies.values import ZeroValue
from falp.agents.sampling.stepping import Stepped
from falp.agents.storage.archive import saved
from falp.envs.core import checks, deadline
from falp.envs.core.actions import are_amounts, is_searched
from falp.envs.core.problem import Problem


@saved("adaptive-falp")
@dataclass(eq=False, kw_only=True)
class AdaptiveFALP(IterativeAgent[ValuePolicy, Search, AdaptivePlan]):
    """The recommended agent. Every default suits the problem's size, and `plan` shows them.

    Args:
        exact: None solves a finite problem exactly when that is affordable, True insists on it, and
            False always approximates. The `stage` of each record in `history` says which happened.
        n_features: Random features in each fit of the value function.
        n_constraints: States sampled for each such fit, over all dates.
        rollout_steps: A limit on the simulated steps that supply the later stages' states.
        solver: Any CVXPY solver's name. It applies where the first stage is an LP.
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
        problem, stages = job.problem, self._stages(job.problem)
        features = self.n_features or defaults.adaptive_feature_count(problem)
        rows = defaults.adaptive_state_count(problem, features)
        rows = self.n_constraints or min(rows, len(job.transitions or ()) or rows)
        require_memory(
            f"A fit with n_features={features:,} and n_constraints={rows:,}",
            rows * (120.0 * features / problem.dates + 40 * problem.state_rows.size),
        )
        return AdaptivePlan(
            seed=job.seed,
            discount=problem.discount,
            iterations=self.iterations or sum(stage.rounds + stage.restarts for stage in stages),
            n_features=features,
            n_constraints=rows,
            solver=self.solver,
            exact=self.exact,
            improvement_features=self.n_features or defaults.improvement_features(problem),
            improvement_states=defaults.improvement_states(problem, self.rollout_steps),
            stages=tuple(stage.name for stage in stages),
        )

    def _algorithm(
        self, job: Job, plan: AdaptivePlan, fit: Fit[ValuePolicy, Search] | None
    ) -> Iterator[Iterate[ValuePolicy, Search]]:
        stages, done = self._stages(job.problem), len(fit.history) if fit else 0
        best, search = (fit.policy, fit.state) if fit else (None, None)
        while True:
            if search is not None and search.position >= len(stages):
                if fit is None and (self.iterations is None or isinstance(best, TablePolicy)):
                    return
                # Further iterations go to the stage that has done best.
                leader = min(search.leader, len(stages) - 1)
                search = replace(search, position=leader, rounds=stages[leader].rounds, misses=0)
            iterate = self._round(job, plan, stages, best, search, job.rng(Draw.STAGE, done))
            best, search, done = iterate.policy, iterate.state, done + 1
            yield iterate

    def _round(
        self,
        job: Job,
        plan: AdaptivePlan,
        stages: list[Stage],
        best: ValuePolicy | None,
        search: Search | None,
        rng: np.random.Generator,
    ) -> Iterate[ValuePolicy, Search]:
        """One proposal, its validation, and where the search then stands."""
        position, rounds = (search.position, search.rounds) if search else (0, 0)
        restarts = search.restarts if search else 0
        own = (
            search.latest
            if search and rounds + restarts > 0 and rounds < stages[position].rounds
            else None
        )
        now = Situation(job, plan, rng, best, own, rounds)
        while (proposal := stages[position].propose(now)) is None:
            position += 1
        stage, policy = stages[position], proposal.policy
        measures = Measures(stage=stage.name) | proposal.measures
        # An optimum needs no validation, and nor does a policy that no other will be compared with.
        if isinstance(policy, TablePolicy) or not (job.problem.effort.improves or stage.rounds > 1):
            return Iterate(policy, Search(len(stages), policy, None, leader=position), measures)
        if best is None or search is None:
            again = min(stage.restarts, 1)
            state = Search(position, policy, None, 1 - again, 0, again, position)
            try:
                returns = validation_returns(policy, job.seed, pilot=True)
            except deadline.OutOfTime:
                return Iterate(policy, state, measures)
            state = replace(state, best_returns=returns)
            score = float(returns.mean())
        else:
            trial = side_by_side(policy, best, search.best_returns, job.seed)
            verdict, score = self._judge(stage, trial), trial.score
            misses = 0 if verdict.promising else search.misses + 1
            # After a large gain it is too early to take smaller steps, so the round is not counted.
            again = int(trial.large_gain and restarts < stage.restarts)
            state = Search(
                position, policy, trial.ours, rounds + 1 - again, misses, restarts + again, position
            )
            if not verdict.adopt:
                policy, state = (
                    best,
                    replace(state, best_returns=trial.theirs, leader=search.leader),
                )
        measures = Measures(n_features=plan.n_features, validation=score) | measures
        if proposal.converged or state.rounds >= stage.rounds or state.misses >= stage.patience:
            following = len(stages) if rounds >= stage.rounds else _next(stages, state)
            state = replace(state, position=following, rounds=0, misses=0, restarts=0)
        return Iterate(policy, state, measures)

    def _hurried(self, problem: Problem) -> Self:
        return replace(super()._hurried(problem), exact=False)

    def _fits_from_steps(
        self,
        env: Stepped,
        steps: int,
        seed: int,
        scoring: float,
        fit: Fit[ValuePolicy, Search] | None,
    ) -> Iterator[Fit[ValuePolicy, Search]]:
        log, found = None, None
        if fit is None and is_searched(env.action_rows) and are_amounts(env.action_rows):
            search, started = DirectSearch(env, steps, scoring, seed), time.perf_counter()
            found, log = search.run(), search.log
            if found is not None:
                yield (fit := self._searched_fit(found, log, env, seed, started))
            steps -= len(log)
        yield from fits_from_steps(
            env, steps, seed, scoring, self._last_fit, fit, log, found is None
        )

    def _searched_fit(
        self, found: Found, log: Transitions, env: Stepped, seed: int, started: float
    ) -> Fit[ValuePolicy, Search]:
        """A fit that acts as a direct search found best, and takes its values from a model."""
        rng = stream(Purpose.FIT, seed, Draw.STEPS)
        with deadline.lifted():
            problem = estimate_problem(log, env.discount, rng, Use.EXPLORING)
            plan = self._plan(Job(problem, seed, None))
            policy = with_own_value(NetworkPolicy(problem, found.network, ZeroValue()), plan, rng)
        record, seconds = Record(0, 0.0, stage="direct search"), time.perf_counter() - started
        history = with_round((), record, seconds, found.returns, log)
        state, experience = Search(0, policy, None), Experience(log, found.returns)
        return Fit(policy, history, state, seed, plan, experience)

    def _comparable_scores(self, fit: Fit[ValuePolicy, Search]) -> list[float]:
        """Small gains from one kind of stage say nothing about the kinds that are still to come."""
        tried, name = {record.stage for record in fit.history}, fit.history[-1].stage
        ahead = self._stages(fit.policy.problem)[fit.state.position :]
        if any(stage.name not in tried for stage in ahead):
            return []
        own = tuple(record for record in fit.history if record.stage == name)
        return super()._comparable_scores(replace(fit, history=own))

    def _stages(self, problem: Problem) -> list[Stage]:
        return stages_for(problem, self.exact)

    _judge = staticmethod(judge)


def _next(stages: list[Stage], search: Search) -> int:
    leader = stages[search.leader].name
    later = range(search.position + 1, len(stages))
    suited = (i for i in later if not stages[i].only_if_leading or stages[i].name == leader)
    return next(suited, len(stages))
