"""The proved optimum of a finite problem."""

import numpy as np

from falp.agents.bounds.result import FINITE, Bound
from falp.agents.exact.finite import Limit
from falp.agents.exact.solve import solve_finite
from falp.envs.core.problem import Problem

# When the starts are only a sample of n, it may have missed some. Starts with a total probability
# of 7 / n would all be missed with a chance of exp(-7), under one in a thousand. So the bound
# allows for that much probability on the most valuable state.
_UNSEEN = 7


def finite_bound(problem: Problem, rng: np.random.Generator, limit: Limit) -> Bound:
    solution = solve_finite(problem, rng, limit, pruned=False)
    starts, ceilings = solution.starts, solution.ceilings
    value, stderr = starts.mean(ceilings[: len(starts.states)])
    details = {"violation": solution.violation, "error": solution.measures["error"]}
    if starts.draws is not None:
        details["unseen_starts"] = float(ceilings.max() - value) * _UNSEEN / starts.draws
        value += details["unseen_starts"]
    guaranteed = starts.draws is None or solution.whole_space
    return Bound(value, stderr, FINITE, guaranteed, details)
