"""The methods that solve a problem whole, or solve its parts, and leave nothing for another."""

from dataclasses import dataclass, replace

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.core.fit import Candidate
from falp.agents.core.training import Job
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.policy import priced_candidate
from falp.agents.exact.finite import TooLarge
from falp.agents.exact.solve import LIMIT, affordable, solve_finite


@dataclass(frozen=True)
class ExactSolve(Method):
    """Unless it must `insist`, it passes on a problem that is too large to solve unasked."""

    name = "exact"
    conclusive = True

    insist: bool

    def applies(self, job: Job) -> bool:
        return job.problem.enumerable

    def propose(self, turn: Turn) -> Proposal | None:
        problem = turn.job.problem
        try:
            solution = solve_finite(
                problem, turn.rng, LIMIT if self.insist else affordable(problem)
            )
        except TooLarge:
            if self.insist:
                raise
            return None
        return Candidate(solution.policy, None, solution.measures, converged=True)

    def is_validated(self, job: Job) -> bool:
        return False


class Prices(Method):
    """It puts a price on each resource of a `Coupled` problem, and solves each part at those."""

    name = "prices"
    conclusive = True

    def applies(self, job: Job) -> bool:
        return isinstance(job.problem.model, Coupled)

    def propose(self, turn: Turn) -> Proposal | None:
        if turn.number > 1:
            return None
        return replace(priced_candidate(turn.job.problem, turn.plan.solver), converged=True)

    def is_validated(self, job: Job) -> bool:
        return job.rule is not None
