"""Policy-guided FALP (Pakiman et al., algorithm 1).

The features and constraints stay fixed. After each LP, the states that its greedy policy visits
become the next LP's state-relevance distribution.
"""

from dataclasses import dataclass, replace
from functools import cached_property

from falp.agents import defaults
from falp.agents.lp.program import ApproximateLP, LPCandidate
from falp.agents.paper.falp import FALP
from falp.agents.paper.steps import PaperAlgorithm, PaperPlan
from falp.agents.runtime.streams import Draw
from falp.agents.simulation.states import visited_states
from falp.agents.storage.archive import saved
from falp.agents.training import Job


class PolicyGuided(PaperAlgorithm):
    @cached_property
    def lp(self) -> ApproximateLP:
        # (i) State the LP, once.
        basis = self.last.value.basis if self.last else self.draw_features(self.plan.n_features)
        return self.state_lp(basis)

    def propose(self) -> LPCandidate:
        if (fit := self.fit) is None:
            return self.lp.solve(self.draw_relevance())  # (ii) Solve it.
        # (iii) Simulate the greedy policy, take its visits as the relevance, and solve again.
        count = min(len(self.sample), defaults.VISITED_STATES)
        rng = self.job.rng(Draw.VISITS, len(fit.history))
        return self.lp.solve(visited_states(self.problem, fit.policy.decide, count, rng), fit.state)


@saved("policy-guided-falp")
@dataclass(eq=False, kw_only=True)
class PolicyGuidedFALP(FALP):
    """The paper's earlier kind of guidance. Its iterates can get worse as well as better.

    It takes all of `FALP`'s arguments. These are the ones that mean something else.

    Args:
        relevance: The first state-relevance distribution, in the forms that `FALP` takes.
        iterations: The default is 5.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> agent = falp.PolicyGuidedFALP(n_features=20, n_constraints=2000)
        >>> [record.n_features for record in agent.fit(gym.make("PerishableInventory-v0")).history]
        [20, 20, 20, 20, 20]
    """

    def _plan(self, job: Job) -> PaperPlan:
        iterations = self.iterations or defaults.POLICY_GUIDED_ITERATIONS
        return replace(super()._plan(job), iterations=iterations)

    _method = PolicyGuided
