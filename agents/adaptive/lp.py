"""A small self-guided fit, as a first policy where local improvement cannot find one.

An LP sees the whole state space at once. That matters where a good policy must first do worse, as
in swinging a pendulum up, where actions are choices that have no gradient, or where rewards jump.

`agents/self_guided.py` has the method and its notation.
"""

import math
from dataclasses import replace

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.adaptive.path_gradient import leads_on_a_learned_model
from falp.agents.core import defaults
from falp.agents.core.fit import Candidate, Measures
from falp.agents.core.training import Job
from falp.agents.policies.jumps import rewards_jump
from falp.agents.self_guided import SelfGuidedFALP
from falp.envs.core.actions import are_amounts

# The features are added in this many batches.
_BATCHES = 3


class GuidedLP(Method):
    """It makes one small fit, or one of the self-guided agent's own sizes if it has more effort.

    It also has those sizes where rewards jump, since no later method can then be relied on.
    """

    name = "LP"

    def applies(self, job: Job) -> bool:
        problem = job.problem
        if problem.horizon is not None or leads_on_a_learned_model(job):
            return False
        # Noise smooths the return, so that small steps from a constant lead to a good policy.
        smooth = are_amounts(problem.action_rows) and problem.noise_dim and problem.batched
        return problem.estimated or problem.state_rows.scalar or not smooth or rewards_jump(problem)

    def propose(self, turn: Turn) -> Proposal | None:
        plan = turn.plan
        problem = turn.job.problem
        agent = SelfGuidedFALP(solver=plan.solver)
        # Among choices it only gives policy iteration a start, so half the usual size will do.
        share = 1.0 if are_amounts(problem.action_rows) or problem.estimated else 0.5
        features = math.ceil(share**0.5 * plan.n_features)
        if turn.number == 1 and not rewards_jump(problem):
            batches = min(_BATCHES, defaults.effort(problem).feature_batches)
            # States that are only labels get a weight each, and so need a row for every pair.
            every_pair = problem.state_rows.scalar and defaults.takes_all_pairs(problem)
            agent.n_features = features
            agent.batch_size = math.ceil(features / batches)
            agent.n_constraints = None if every_pair else math.ceil(share * plan.n_constraints)
        fit = agent._fit_within(replace(turn.job, seed=int(turn.rng.integers(2**62))))
        last = fit.history[-1]
        return Candidate(
            fit.policy,
            None,
            Measures(solver=last.solver, n_features=last.n_features or features),
            True,
        )
