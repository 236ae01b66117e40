"""Policy-guided FALP (Pakiman et al., algorithm 1).

The features and constraints stay fixed. After each LP, the states that its greedy policy visits
become the next LP's state-relevance distribution.
"""

from dataclasses import dataclass
from typing import Any

from falp.agents.agent import Fit
from falp.agents.evaluation import stream
from falp.agents.falp import FALP
from falp.agents.iterative import Job
from falp.agents.sampling import visited_states

_VISITS = 20_000
_ROLLOUTS = 3


@dataclass(eq=False, kw_only=True)
class PolicyGuidedFALP(FALP):
    """Takes `FALP`'s arguments and `SelfGuidedFALP`'s stopping rules. It makes 5 iterations."""

    def _iterate(self, job: Job, previous: Fit | None) -> tuple[Any, Any, dict[str, Any]]:
        if previous is None:
            basis = self._first_basis(job, self._feature_count(job))
            relevance, start = self._relevance_states(job), []
        else:
            basis = previous.policy.value.basis
            rng = stream("fit", job.seed, _ROLLOUTS, len(previous.history))
            count = min(len(self._sample(job)), _VISITS)
            relevance = visited_states(job.model, previous.policy.decide, count, rng)
            start = [rows[rows < len(self._sample(job))] for rows in previous.state.tight]
        if "lp" not in job.shared:
            job.shared["lp"] = self._lp(job, basis)
        return self._outcome(job.shared["lp"].solve(relevance, start=start))

    def _planned_iterations(self, job: Job) -> int:
        super()._planned_iterations(job)
        return self.iterations or 5
