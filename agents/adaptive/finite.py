"""The stages for small problems, which leave nothing to adapt."""

from dataclasses import dataclass

from falp.agents.adaptive.stage import Proposal, Situation, Stage
from falp.agents.exact.finite import TooLarge
from falp.agents.exact.solve import LIMIT, affordable, solve_finite
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import OneHot
from falp.agents.lp.whole import WholeLP
from falp.agents.sampling.pairs import draw_transitions


@dataclass(frozen=True, kw_only=True)
class ExactSolve(Stage):
    """Dynamic programming. Unless it must `insist`, it passes on a problem that is too large."""

    name = "exact"

    insist: bool

    def propose(self, now: Situation) -> Proposal | None:
        problem, insist = now.job.problem, self.insist or now.best is not None
        try:
            solution = solve_finite(problem, now.rng, LIMIT if insist else affordable(problem))
        except TooLarge:
            if insist:
                raise
            return None
        return Proposal(solution.policy, solution.measures)


class OneHotLP(Stage):
    """For states that are only labels, with noise that is not listed: a weight for each state."""

    name = "one-hot LP"

    def propose(self, now: Situation) -> Proposal:
        problem, rng = now.job.problem, now.rng
        sample = draw_transitions(problem, None, now.job.seed)
        family, count = OneHot(problem), int(problem.state_rows.count)
        basis = Basis.drawn(family, count, Coordinates.standardised(problem, sample.states), rng)
        solution = WholeLP(basis, sample, now.plan.solver).solve(sample.states)
        return Proposal(solution.policy, solution.measures)
