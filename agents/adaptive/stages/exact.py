"""Dynamic programming, which leaves nothing for another stage to do."""

from dataclasses import dataclass

from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.exact.finite import TooLarge
from falp.agents.exact.solve import LIMIT, affordable, solve_finite
from falp.agents.fit import Candidate


@dataclass(frozen=True, kw_only=True)
class ExactSolve(Stage):
    name = "exact"

    insist: bool  # if not, it passes on a problem that is too large to be worth solving unasked
    validated: bool = False

    def propose(self, turn: Turn) -> StageCandidate | None:
        problem, insist = turn.job.problem, self.insist or turn.best is not None
        try:
            solution = solve_finite(problem, turn.rng, LIMIT if insist else affordable(problem))
        except TooLarge:
            if insist:
                raise
            return None
        return Candidate(solution.policy, None, solution.measures)
