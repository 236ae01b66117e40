"""Self-guided FALP (Pakiman et al., algorithm 2).

Features arrive in batches. Each LP also requires that its value function be no worse than the
previous one at every sampled state. The duals of those guiding constraints reweight the
state-relevance distribution towards the states that the new features would have neglected.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from falp.agents.common.fit import Fit
from falp.agents.common.limits import MAX_FEATURES
from falp.agents.falp import FALP
from falp.agents.fitting.job import Job
from falp.agents.fitting.paper_plan import PaperPlan
from falp.agents.fitting.paper_steps import (
    add_features,
    draw_constraints,
    draw_features,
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


def self_guided_falp(job: Job, plan: PaperPlan, last: Solution | None) -> Iterator[Solution]:
    sample = draw_constraints(job, plan)
    relevance = draw_relevance(job, plan, sample)
    for _ in range(plan.iterations):
        # (i) Draw a batch of features.
        if last is None:
            basis = draw_features(job, plan, sample, plan.batch_size)
        else:
            basis = add_features(job, plan, last.policy.value.basis)
        # (ii) State the LP, add the guiding rows, and solve.
        lp = state_lp(plan, basis, sample)
        if last is not None:
            lp = lp.with_guiding_rows(last.policy.value)
        last = lp.solve(relevance, near=last)
        yield last  # the stopping rules of section 4.3 may end the loop here


@saved("self-guided-falp")
@dataclass(eq=False, kw_only=True)
class SelfGuidedFALP(FALP):
    """The paper's main method. Every default suits the problem's size, and `plan` shows them.

    Args:
        batch_size: Features added in each iteration. The default is a sixth of `n_features`, or
            a fifth with a horizon.
        n_features: Random features to draw, in all.
        iterations: The default is as many as reach `n_features`.
        features, n_constraints, bandwidth, relevance, constraints, joint, solver: As for `FALP`.
        discount, seed, time_limit, min_improvement, target_gap: Likewise.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> agent = falp.SelfGuidedFALP(n_features=30, batch_size=10, n_constraints=3000)
        >>> history = agent.fit(gym.make("PerishableInventory-v0")).history
        >>> [record.n_features for record in history]
        [10, 20, 30]
        >>> history[2].objective < history[1].objective < history[0].objective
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
        return replace(plan, batch_size=batch, iterations=min(self.iterations or needed, most))

    def _algorithm(
        self, job: Job, plan: PaperPlan, fit: Fit[Greedy[LinearValue], Guidance] | None
    ) -> Iterator[Solution]:
        return self_guided_falp(job, plan, last_solution(fit))

    def implied_relevance(self, env: Any) -> tuple[Array, Array]:
        """The relevance with which plain FALP would give the last iterate (section 4.2).

        Args:
            env: What `fit` was given.

        Returns:
            States and their weights: the relevance states, then those whose guiding row binds.

        Raises:
            ValueError: If `env` is another problem.

        Example:
            >>> env = gym.make("PerishableInventory-v0")
            >>> agent = falp.SelfGuidedFALP(n_features=12, n_constraints=1000).fit(env)
            >>> states, weights = agent.implied_relevance(env)
            >>> len(states) == len(weights) >= 1000
            True
        """
        guidance, job = self.fitted.state, self._continued_job(env)
        plan = self._plan(job)
        states = draw_relevance(job, plan, draw_constraints(job, plan))
        weights = np.append(np.full(len(states), 1 / len(states)), guidance.guiding_duals)
        return np.vstack([states, guidance.guided_states]), weights / weights.sum()
