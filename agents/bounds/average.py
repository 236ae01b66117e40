"""A proved limit on the long-run mean reward of a finite problem."""

import numpy as np

from falp.agents.bounds import FINITE, Bound
from falp.agents.exact.solve import solve_finite
from falp.envs.core import Problem
from falp.envs.core.model import is_falps_own
from falp.utils.machine import own_threads
from falp.utils.progress import progress_bar


def average_bound(problem: Problem, method: str | None, rng: np.random.Generator) -> Bound:
    if method not in (None, FINITE):
        raise ValueError(f"method {method!r} needs a discount; leave it out with average=True")
    if not problem.enumerable:
        raise ValueError(
            "With average=True, bound needs a finite problem: whole-number actions, and noise with "
            "a list of cases. For inventory, that is integer_orders=True and a demand such as "
            "poisson(5). Otherwise bound the return at a discount near 1."
        )
    # Stock that never expires is finite only below the level that no best policy orders beyond.
    # A user's own `promising` cannot be checked, so it is not relied on.
    pruned = is_falps_own(problem.model)
    with own_threads(), progress_bar("Bound", 1):
        solution = solve_finite(problem, rng, pruned=pruned, average=True)
    gain = solution.gain
    assert gain is not None
    sampled = solution.starts.draws is not None
    # A sample may have missed a start, and so every state is allowed for if all were solved.
    covered = sampled and solution.whole_space and not gain.restarts
    value = gain.highest if covered else gain.high
    details = {"policy_gain": gain.low, "error": value - gain.low}
    return Bound(value, 0.0, FINITE, covered or not sampled, details)
