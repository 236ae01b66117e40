"""Self-guided FALP (Pakiman et al., algorithm 2).

Features arrive in batches. Each LP also requires that its value function be no worse than the
previous one at every sampled state. The duals of those guiding constraints reweight the
state-relevance distribution towards the states that the new features would have neglected.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents.agent import Fit
from falp.agents.falp import FALP
from falp.agents.iterative import Job
from falp.agents.limits import MAX_FEATURES
from falp.envs import checks
from falp.envs.checks import Array


@dataclass(eq=False, kw_only=True)
class SelfGuidedFALP(FALP):
    """Takes `FALP`'s arguments, and these.

    Args:
        batch_size: Features added in each iteration. The default is a sixth of `n_features`, or
            a fifth with a horizon.
        iterations: The default is as many as reach `n_features`.
        time_limit: Start no new iteration after this many seconds.
        min_improvement: Stop when the validation return gains less than this share.
        target_gap: Stop when the validation return is within this share of the bound.
    """

    batch_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batch_size = checks.optional_whole("batch_size", self.batch_size, 1, MAX_FEATURES)

    def _iterate(self, job: Job, previous: Fit | None) -> tuple[Any, Any, dict[str, Any]]:
        basis = self._grown_basis(job, previous, self._batch_size(job))
        lp, relevance = self._lp(job, basis), self._relevance_states(job)
        if previous is None:
            return self._outcome(lp.solve(relevance))
        start = [rows[rows < len(lp.sample)] for rows in previous.state.tight]
        return self._outcome(lp.solve(relevance, previous.policy.value, start))

    def _planned_iterations(self, job: Job) -> int:
        total, batch = self._feature_count(job), self._batch_size(job)
        if self._fixed_count(job):
            return super()._planned_iterations(job)
        self._refuse_oversize(job, total)
        needed = -(-total // batch)
        return min(self.iterations or needed, needed if self.n_features else MAX_FEATURES // batch)

    def _batch_size(self, job: Job) -> int:
        return min(self.batch_size or super()._batch_size(job), self.n_features or MAX_FEATURES)

    def implied_relevance(self, env: Any) -> tuple[Array, Array]:
        """The states and weights with which plain FALP would give the last iterate (section 4.2).

        They are the relevance states, then the states whose guiding constraint binds.
        `env` is what `fit` was given.
        """
        fit = self.fitted
        states = self._relevance_states(self._job(env, fit))
        weights = np.append(np.full(len(states), 1 / len(states)), fit.state.guiding_duals)
        return np.vstack([states, fit.state.guided_states]), weights / weights.sum()
