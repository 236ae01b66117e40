"""The user's own rule, as the first policy. The other methods then start from it."""

from dataclasses import replace

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.adaptive.networks import fitted_values
from falp.agents.core.fit import Candidate
from falp.agents.core.training import Job
from falp.agents.coupled.model import Coupled
from falp.agents.policies.actors import NetworkPolicy
from falp.agents.policies.rule import RulePolicy, own_policy
from falp.envs.convex.staged import StagedModel


class Baseline(Method):
    name = "baseline"

    def applies(self, job: Job) -> bool:
        return job.rule is not None

    def propose(self, turn: Turn) -> Proposal | None:
        problem, rule = turn.job.problem, turn.job.rule
        if rule is None or turn.number > 1:
            return None
        policy: NetworkPolicy | RulePolicy = RulePolicy(problem, rule)
        if isinstance(own := own_policy(rule, problem), NetworkPolicy):
            # Gradients can go on from an agent's own weights, which a file can hold too.
            policy = replace(own, problem=problem)
        # A coupled problem's state has too many entries for such a fit, and a convex one's
        # method has no use for it.
        if not isinstance(problem.model, Coupled | StagedModel):
            policy = replace(policy, value=fitted_values(policy, turn))
        return Candidate(policy, None, {}, converged=True)
