"""Policy-guided FALP (Pakiman et al., algorithm 1).

The notation is that of `falp.py`. The features and constraints stay fixed. After each LP, the
states that its greedy policy visits become the next LP's state-relevance distribution. The iterates
can get far worse as well as better, so by default the agent acts by the best of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from falp.agents.core import defaults
from falp.agents.core.selection import Comparison, compare_on_paths
from falp.agents.core.streams import Draw
from falp.agents.core.training import Job
from falp.agents.falp import FALP
from falp.agents.lp.algorithm import PaperAlgorithm, PaperPlan
from falp.agents.lp.program import ApproximateLP, LPCandidate
from falp.agents.simulation.states import visited_states
from falp.agents.storage.archive import saved


class PolicyGuided(PaperAlgorithm):
    @cached_property
    def lp(self) -> ApproximateLP:
        # (i) State the LP, once.
        basis = self.last.value.basis if self.last else self.draw_features(self.plan.n_features)
        return self.state_lp(basis)

    def propose(self) -> LPCandidate:
        fit, last = self.fit, self.last
        if fit is None or last is None:
            return self.lp.solve(self.draw_relevance())  # (ii) Solve it.
        # (iii) Simulate the greedy policy, take its visits as the relevance, and solve again.
        count = min(len(self.sample), defaults.VISITED_STATES)
        rng = self.job.rng(Draw.VISITS, len(fit.history))
        return self.lp.solve(visited_states(self.problem, last.decide, count, rng), fit.state)

    def validate(self, candidate: LPCandidate) -> Comparison | None:
        if not self.plan.keeps_best:
            return None
        return compare_on_paths(candidate.policy, self.fit, self.seed)


@saved("policy-guided-falp")
@dataclass(eq=False, kw_only=True)
class PolicyGuidedFALP(FALP):
    """The paper's earlier kind of guidance. It acts by its best iterate on validation paths.

    It takes all of `FALP`'s arguments. These are the ones that mean something else.

    Args:
        relevance: The first state-relevance distribution, in the forms that `FALP` takes.
        iterations: The default is 5.
        paper: As for `FALP`. The agent then acts by its last iterate, as it does when it is fitted
            to sampled `Transitions`. That can be much worse than an earlier one.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> agent = falp.PolicyGuidedFALP(n_features=20, n_constraints=2000)
        >>> [record.n_features for record in agent.fit(gym.make("PerishableInventory-v0")).history]
        [20, 20, 20, 20, 20]
    """

    def _plan(self, job: Job) -> PaperPlan:
        iterations = self.iterations or defaults.POLICY_GUIDED_ITERATIONS
        keeps_best = self._goes_beyond_paper(job)
        return replace(super()._plan(job), iterations=iterations, keeps_best=keeps_best)

    _method = PolicyGuided
