"""A small self-guided fit, as a first policy where local improvement cannot find one.

An LP sees the whole state space at once. That matters where a good policy must first do worse, as
in swinging a pendulum up, or where actions are choices that have no gradient.
"""

import math
from dataclasses import replace

from falp.agents import defaults
from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.fit import Candidate, Measures
from falp.agents.paper.self_guided import SelfGuidedFALP

_BATCHES = 3  # in which the features arrive


class GuidedLP(Stage):
    """If it leads after a small first round, its second has the self-guided agent's own sizes."""

    name = "LP"

    def propose(self, turn: Turn) -> StageCandidate | None:
        plan, problem = turn.plan, turn.job.problem
        batches = min(_BATCHES, defaults.effort(problem).feature_batches)
        # States that are only labels get a weight each, and so need a row for every pair.
        every_pair = problem.state_rows.scalar and defaults.takes_all_pairs(problem)
        features = math.ceil(turn.share**0.5 * plan.n_features)
        agent = SelfGuidedFALP(solver=plan.solver)
        if turn.share < 1 or self.rounds == 1:
            agent.n_features, agent.batch_size = features, math.ceil(features / batches)
            agent.n_constraints = None if every_pair else math.ceil(turn.share * plan.n_constraints)
        fit = agent._fit_within(replace(turn.job, seed=int(turn.rng.integers(2**62))))
        return Candidate(fit.policy, None, Measures(solver=fit.history[-1].solver))
