"""A small self-guided fit, as a first policy where local improvement cannot find one.

An LP sees the whole state space at once. That matters where a good policy must first do worse, as
in swinging a pendulum up, or where actions are choices that have no gradient.
"""

import math
from dataclasses import replace

from falp.agents.adaptive.stage import Proposal, Situation, Stage
from falp.agents.common.fit import Measures
from falp.agents.self_guided import SelfGuidedFALP

_BATCHES = 3


class GuidedLP(Stage):
    name = "LP"

    def propose(self, now: Situation) -> Proposal:
        plan, seed = now.plan, int(now.rng.integers(2**62))
        batches = min(_BATCHES, now.job.problem.effort.feature_batches)
        agent = SelfGuidedFALP(
            n_features=plan.n_features,
            batch_size=math.ceil(plan.n_features / batches),
            n_constraints=plan.n_constraints,
            solver=plan.solver,
        )
        fit = agent._last_fit(replace(now.job, seed=seed))
        return Proposal(fit.policy, Measures(solver=fit.history[-1].solver))
