"""Policy-guided FALP (Pakiman et al., algorithm 1).

The features and constraints stay fixed. After each LP, the states that its greedy policy visits
become the next LP's state-relevance distribution.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from falp.agents.common import defaults
from falp.agents.common.fit import Fit
from falp.agents.common.streams import Draw
from falp.agents.falp import FALP
from falp.agents.fitting.job import Job
from falp.agents.fitting.paper_features import draw_features
from falp.agents.fitting.paper_plan import PaperPlan
from falp.agents.fitting.paper_steps import (
    draw_constraints,
    draw_relevance,
    last_solution,
    state_lp,
)
from falp.agents.lp.program import Guidance, Solution
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.states import visited_states
from falp.agents.storage.archive import saved


def policy_guided_falp(
    job: Job, plan: PaperPlan, last: Solution | None, done: int
) -> Iterator[Solution]:
    # (i) State the LP, once.
    sample = draw_constraints(job, plan)
    basis = last.policy.value.basis if last else draw_features(job, plan, sample, plan.n_features)
    lp = state_lp(plan, basis, sample)
    for q in range(done, done + plan.iterations):
        if last is None:
            relevance = draw_relevance(job, plan, sample)
        else:  # (iii) Simulate the greedy policy, and take its visits.
            count, rng = min(len(sample), defaults.VISITED_STATES), job.rng(Draw.VISITS, q)
            relevance = visited_states(job.problem, last.policy.decide, count, rng)
        last = lp.solve(relevance, near=last)  # (ii)
        yield last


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

    def _algorithm(
        self, job: Job, plan: PaperPlan, fit: Fit[Greedy[LinearValue], Guidance] | None
    ) -> Iterator[Solution]:
        return policy_guided_falp(job, plan, last_solution(fit), len(fit.history) if fit else 0)
