"""The exact LP of a small finite problem: a weight for each state and a row for each pair."""

from falp.agents.adaptive.stage import Proposal, Situation, Stage
from falp.agents.features.basis import Basis
from falp.agents.features.choice import features_for
from falp.agents.features.coordinates import Coordinates
from falp.agents.lp.whole import WholeLP
from falp.agents.sampling.transitions import draw_transitions
from falp.envs.core.model import pair_count


class ExactLP(Stage):
    name = "exact"

    def propose(self, now: Situation) -> Proposal:
        model, rng = now.job.model, now.rng
        sample = draw_transitions(model, int(pair_count(model)), now.job.seed)
        family, count = features_for(model, "one-hot", None, 0), int(model.state_rows.count)
        basis = Basis.drawn(family, count, Coordinates.standardised(model, sample.states), rng)
        solution = WholeLP(basis, sample, now.plan.solver).solve(sample.states)
        return Proposal(solution.policy, solution.measures)
