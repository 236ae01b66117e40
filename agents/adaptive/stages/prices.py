"""For a `Coupled` problem that is too large to solve whole: put a price on each resource."""

from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.coupled.policy import priced_candidate


class Prices(Stage):
    name = "prices"

    def propose(self, turn: Turn) -> StageCandidate:
        return priced_candidate(turn.job.problem, turn.plan.solver)
