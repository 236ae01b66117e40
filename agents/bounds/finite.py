"""The proved optimum of a finite problem."""

import numpy as np

from falp.agents.bounds.result import FINITE, Bound
from falp.agents.exact.finite import Limit
from falp.agents.exact.solve import solve_finite
from falp.envs.core.model import Model

# A share of starts above this many in the sample's size goes unseen less than once in a thousand.
_UNSEEN = 7


def finite_bound(model: Model, rng: np.random.Generator, limit: Limit) -> Bound:
    solution = solve_finite(model, rng, limit, pruned=False)
    starts, ceilings = solution.starts, solution.ceilings
    value, stderr = starts.mean(ceilings[: len(starts.states)])
    details = {"violation": solution.violation, "error": solution.measures["error"]}
    if starts.draws is not None:
        # A rare start may be missing from the sample, and may be the best state of all.
        details["unseen_starts"] = float(ceilings.max() - value) * _UNSEEN / starts.draws
        value += details["unseen_starts"]
    guaranteed = starts.draws is None or solution.whole_space
    return Bound(value, stderr, FINITE, guaranteed, details)
