"""Self-guided FALP (Pakiman et al., algorithm 2).

Features arrive in batches. Each LP also requires that its value function be no worse than the
previous one at every sampled state. The duals of those guiding constraints reweight the
state-relevance distribution towards the states that the new features would have neglected.

By default the sample grows too, and the agent acts by its best iterate. Neither is in the paper.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.fit import Fit
from falp.agents.common.limits import MAX_FEATURES
from falp.agents.common.transitions import joined
from falp.agents.falp import FALP
from falp.agents.fitting.best_iterate import best_iterates
from falp.agents.fitting.job import Job
from falp.agents.fitting.paper_features import add_features, draw_features
from falp.agents.fitting.paper_plan import PaperPlan
from falp.agents.fitting.paper_steps import (
    add_visits,
    draw_constraints,
    draw_relevance,
    last_solution,
    state_lp,
)
from falp.agents.lp.program import Guidance, Solution
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem


def self_guided_falp(job: Job, plan: PaperPlan, last: Solution | None) -> Iterator[Solution]:
    sample = draw_constraints(job, plan)
    for _ in range(plan.iterations):
        # (i) Add rows where the last policy goes, and draw a batch of features at that scale.
        visits = add_visits(job, plan, last) if last else ()
        if last is None:
            basis = draw_features(job, plan, sample, plan.batch_size)
        else:
            basis = add_features(job, plan, last.policy.value.basis, [sample, *visits])
        # (ii) State the LP, add the guiding rows, and solve.
        lp = state_lp(plan, basis, joined(sample, *visits))
        if last is not None:
            lp = lp.with_guiding_rows(last.policy.value)
        last = lp.solve(draw_relevance(job, plan, sample, visits), near=last)
        last = replace(last, state=replace(last.state, visits=visits))
        yield last  # the stopping rules of section 4.3 may end the loop here


@saved("self-guided-falp")
@dataclass(eq=False, kw_only=True)
class SelfGuidedFALP(FALP):
    """The paper's main method. Every default suits the problem's size, and `plan` shows them.

    It takes all of `FALP`'s arguments. These are the ones that are new, or mean something else.

    Args:
        batch_size: Features added in each iteration. By default there are six batches, three or
            four with a horizon, and eight for several actions with a discount above 0.98.
        n_features: Random features to draw, in all.
        iterations: The default is as many as reach `n_features`.
        n_constraints: Rows in all. About a third are drawn first, and each later iteration adds its
            share of the rest, where the last policy goes.
        constraints: As for `FALP`. Giving it, or fitting to `Transitions`, keeps the sample fixed,
            and the agent then acts by its last iterate, as in the paper.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> agent = falp.SelfGuidedFALP(n_features=30, batch_size=10, n_constraints=3000)
        >>> history = agent.fit(gym.make("PerishableInventory-v0")).history
        >>> [record.n_features for record in history]
        [10, 20, 30]
        >>> best = history[history[-1].best_iteration - 1]
        >>> best.validation > history[0].validation
        True
    """

    batch_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batch_size = checks.optional_whole("batch_size", self.batch_size, 1, MAX_FEATURES)

    def _plan(self, job: Job) -> PaperPlan:
        plan = super()._plan(job)
        if not plan.batch_size:
            return plan
        batch = min(self.batch_size or plan.batch_size, self.n_features or MAX_FEATURES)
        needed = -(-plan.n_features // batch)
        most = needed if self.n_features else MAX_FEATURES // batch
        plan = replace(plan, batch_size=batch, iterations=min(self.iterations or needed, most))
        if not self._follows_policy(job) or job.problem.stopping or needed == 1:
            return plan  # when to stop does not change where the states go
        later_rows = plan.n_constraints * (1 - defaults.FIRST_SHARE)
        return replace(plan, visit_rows=math.ceil(later_rows / (needed - 1)), keeps_best=True)

    def _hurried(self, problem: Problem) -> Self:
        agent = super()._hurried(problem)
        return replace(agent, batch_size=agent.n_features)

    def _follows_policy(self, job: Job) -> bool:
        own_sample = self.constraints is not None or job.transitions is not None
        complete = defaults.takes_all_pairs(job.problem) and self.n_constraints is None
        return job.problem.effort.simulates_cheaply and not (own_sample or complete)

    def _usual_sizes(self, job: Job) -> defaults.Sizes:
        if self._follows_policy(job):
            return defaults.growing_sample_sizes(job.problem)
        return super()._usual_sizes(job)

    def _algorithm(
        self, job: Job, plan: PaperPlan, fit: Fit[Greedy[LinearValue], Guidance] | None
    ) -> Iterator[Solution]:
        iterates = self_guided_falp(job, plan, last_solution(fit))
        return best_iterates(iterates, job.seed, fit) if plan.keeps_best else iterates

    def implied_relevance(self, env: Any) -> tuple[Array, Array]:
        """The relevance with which plain FALP would give the last iterate (section 4.2).

        Args:
            env: What `fit` was given.

        Returns:
            States and their weights: the relevance states, then those whose guiding row binds.

        Raises:
            ValueError: If `env` is another problem.

        Examples:
            >>> env = gym.make("PerishableInventory-v0")
            >>> agent = falp.SelfGuidedFALP(n_features=12, n_constraints=1000).fit(env)
            >>> states, weights = agent.implied_relevance(env)
            >>> len(states) == len(weights), round(float(weights.sum()), 9)
            (True, 1.0)
        """
        guidance, job = self.fitted.state, self._continued_job(env)
        plan = self._plan(job)
        states = draw_relevance(job, plan, draw_constraints(job, plan), guidance.visits)
        weights = np.append(np.full(len(states), 1 / len(states)), guidance.guiding_duals)
        return np.vstack([states, guidance.guided_states]), weights / weights.sum()
