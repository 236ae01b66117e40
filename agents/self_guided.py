"""Self-guided FALP (Pakiman et al., algorithm 2).

The notation is that of `falp.py`. Features arrive in batches, and an LP is solved after each. Every
LP after the first also has the guiding constraints

    V(s) <= previous V(s)    at each sampled state s.

Their duals reweight the state-relevance distribution towards the states that the new features would
have neglected.

That is `SelfGuided`, on one fixed sample. The default goes further: see `lp/on_policy.py`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.defaults import MAX_FEATURES
from falp.agents.core.fit import Fit
from falp.agents.core.training import Job
from falp.agents.falp import FALP
from falp.agents.features.cycles import cycle_in
from falp.agents.features.families import OneHot
from falp.agents.lp.algorithm import PaperAlgorithm, PaperPlan
from falp.agents.lp.on_policy import Following
from falp.agents.lp.program import LPCandidate
from falp.agents.policies.search import lookahead_steps
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.utils import checks


class SelfGuided(PaperAlgorithm):
    def propose(self) -> LPCandidate:
        """One pass through algorithm 2. The stopping rules of section 4.3 come after it."""
        # (i) Draw a batch of features.
        if self.last is None:
            basis = self.draw_features(self.plan.batch_size)
        else:
            basis = self.add_features(self.last.value.basis)
        # (ii) State the LP, add the guiding rows, and solve.
        lp = self.guided(self.state_lp(basis))
        return lp.solve(self.draw_relevance(), self.fit.state if self.fit else None)


@saved("self-guided-falp")
@dataclass(eq=False, kw_only=True)
class SelfGuidedFALP(FALP):
    """The paper's main method. Every default suits the problem's size, and `plan` shows them.

    It takes all of `FALP`'s arguments. These are the ones that are new, or mean something else.

    Args:
        batch_size: Features added in each iteration. By default six batches are planned, three or
            four with a horizon or a cycle, and eight for several actions with a discount above
            0.98. The first may be the largest.
        n_features: Random features to draw, in all.
        iterations: The default is as many as reach `n_features`. If neither is set, up to four more
            follow while the policy improves, or does not recover from a corner of the space.
        n_constraints: Rows in all. About a third are drawn first, and each iteration adds its share
            of the rest, where the best policy so far goes.
        paper: Run algorithm 2 as it is written: on one sample, with rows that must all hold, and
            acting by the last iterate. Sampled `Transitions` are also kept as the one sample.
        features: The default is soft hinges on most problems.
        constraints: The distribution of the states that are drawn first.
        relevance: The default is mostly the states that the best policy so far visits.
        joint: It needs `paper=True`, since the default method solves one date at a time.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> agent = falp.SelfGuidedFALP(n_features=30, batch_size=10, n_constraints=3000)
        >>> history = agent.fit(gym.make("PerishableInventory-v0")).history
        >>> [record.n_features for record in history]
        [10, 20, 30]
        >>> best = history[history[-1].best_iteration - 1]
        >>> best.validation >= history[0].validation - history[0].validation_stderr
        True
    """

    batch_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batch_size = checks.optional_whole("batch_size", self.batch_size, 1, MAX_FEATURES)

    def _plan(self, job: Job) -> PaperPlan:
        plan = super()._plan(job)
        follows = self._goes_beyond_paper(job) and not isinstance(plan.features, OneHot)
        if follows and self.joint and job.problem.horizon is not None:
            raise ValueError(
                "joint=True needs paper=True, since the default method solves one date at a time"
            )
        if plan.batch_size:
            batch = min(self.batch_size or plan.batch_size, self.n_features or MAX_FEATURES)
            needed = -(-plan.n_features // batch)
            most = needed if self.n_features else MAX_FEATURES // batch
            plan = replace(plan, batch_size=batch, iterations=min(self.iterations or needed, most))
        else:  # A fixed list of features cannot grow, but its sample can.
            needed = self._usual_sizes(job).batches if follows and not job.problem.stopping else 1
            plan = replace(plan, iterations=self.iterations or needed)
        if not follows:
            return plan
        # When to stop does not change where the states go, so a stopping problem keeps one sample.
        if job.problem.stopping or needed == 1:
            return replace(plan, smoothed=job.problem.horizon is not None)
        if self.batch_size is None and plan.ridges and defaults.suits_hinges(job.problem):
            # The first policy decides where the sample goes, so it gets the largest batch. The
            # first cosines are too broad to help later policies, so they get no such head start.
            later = math.ceil((1 - defaults.FIRST_SHARE) * plan.n_features / (needed - 1))
            batch = min(plan.batch_size, later)
            plan = replace(
                plan, batch_size=batch, head_start=max(plan.n_features - needed * batch, 0)
            )
        later_rows = plan.n_constraints * (1 - defaults.FIRST_SHARE)
        spare = 0 if self.n_features or self.iterations else defaults.EXTRA_ITERATIONS
        return replace(
            plan,
            visit_rows=math.ceil(later_rows / needed),
            keeps_best=True,
            iterations=plan.iterations + spare,
            spare_iterations=spare,
        )

    def _hurried(self, problem: Problem) -> Self:
        agent = super()._hurried(problem)
        return replace(agent, batch_size=agent.n_features)

    def _usual_sizes(self, job: Job) -> defaults.Sizes:
        if self._goes_beyond_paper(job):
            phases = cycle.length if (cycle := cycle_in(job.problem)) else 1
            return defaults.growing_sample_sizes(job.problem, lookahead_steps(job.problem), phases)
        return super()._usual_sizes(job)

    @staticmethod
    def _method(job: Job, plan: PaperPlan, fit: Fit[Any, Any] | None) -> PaperAlgorithm:
        return (Following if plan.visit_rows else SelfGuided)(job, plan, fit)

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
        guidance = self.fitted.state
        job = self._continued_job(env)
        states = Following(job, self._plan(job), self.fitted).draw_relevance(guidance.visits)
        weights = np.append(np.full(len(states), 1 / len(states)), guidance.guiding_duals)
        return np.vstack([states, guidance.guided_states]), weights / weights.sum()
