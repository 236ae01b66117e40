"""The method for a `ConvexModel`, which is SDDP, one round at a time."""

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.convex.policy import CutPolicy
from falp.agents.convex.rounds import MOST_ROUNDS, next_round
from falp.agents.core.fit import Candidate
from falp.agents.core.training import Job
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Problem


class DualDynamicProgramming(Method):
    """Each round's own gap says how good it is, so none is validated against an earlier one."""

    name = "SDDP"

    def applies(self, job: Job) -> bool:
        return isinstance(job.problem.model, StagedModel)

    def propose(self, turn: Turn) -> Proposal | None:
        policy = turn.best or CutPolicy.myopic(turn.job.problem)
        if not isinstance(policy, CutPolicy) or policy.is_solved:
            return None
        done = next_round(policy, turn.rng, turn.job.target_gap)
        settles = done.is_enough and turn.effort == 1 and turn.job.target_gap is None
        return Candidate(done.policy, None, done.measures, done.policy.is_solved or settles)

    def is_validated(self, job: Job) -> bool:
        return False

    def most_rounds(self, problem: Problem) -> int:
        return MOST_ROUNDS
