"""The best constant action. As a priority among queues, say, it can be hard to beat."""

from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.adaptive.stages.path_gradient import imitation, with_values
from falp.agents.fit import Candidate
from falp.agents.policies.constant import best_constant


class ConstantAction(Stage):
    name = "constant"

    def propose(self, turn: Turn) -> StageCandidate:
        problem = turn.job.problem
        network = imitation(best_constant(problem, turn.job.seed)[0], turn)
        return Candidate(with_values(problem, network, turn), None, {})
