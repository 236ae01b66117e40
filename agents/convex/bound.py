"""The bound of a convex model, which is its first subproblem's value, and a policy's gap to it."""

import math

import numpy as np

from falp.agents.bounds import CUTS, Bound
from falp.agents.convex.gap import least_cost, measured_gap
from falp.agents.convex.policy import CutPolicy
from falp.agents.convex.rounds import MOST_ROUNDS, next_round
from falp.agents.core.fit import Behaviour
from falp.agents.core.streams import Purpose, stream
from falp.agents.simulation.rollouts import simulate
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Problem
from falp.utils import deadline

# The gap gets this share of the work that went into the cuts, within these limits.
_SHARE, _LEAST_WORK, _MOST_WORK = 0.2, 8000, 50_000


def cut_bound(
    problem: Problem,
    policy: CutPolicy | None,
    decide: Behaviour | None,
    seed: int | None,
    episodes: int,
    time_limit: float | None,
) -> Bound:
    """With no `policy` to take cuts from, they are made here, and `decide` is simulated."""
    assert isinstance(problem.model, StagedModel)
    rng, start = stream(Purpose.BOUND, seed), problem.model.stock_limits[1]
    if policy is not None:
        work = float(np.clip(_SHARE * policy.work, _LEAST_WORK, _MOST_WORK))
        least, gap, stderr = measured_gap(policy.subproblems(), start, work, rng, whole=True)
        return _with_gap(0.0 - least, gap, stderr)
    policy = CutPolicy.myopic(problem)
    with deadline.within(time_limit or math.inf):
        while policy.rounds < MOST_ROUNDS + (time_limit or 0) and not deadline.passed():
            done = next_round(policy, rng)
            policy = done.policy
            if policy.is_solved or (done.is_enough and time_limit is None):
                break
    value = 0.0 - least_cost(policy.subproblems(), start)
    if decide is None:
        return Bound(value, 0.0, CUTS, guaranteed=True)
    score = simulate(decide, problem, episodes, seed, Purpose.BOUND)
    return _with_gap(value, value - score.mean, score.stderr)


def _with_gap(value: float, gap: float, stderr: float) -> Bound:
    details = {
        "gap": gap,
        "gap_stderr": stderr,
        "policy_value": value - gap,
        "policy_stderr": stderr,
    }
    return Bound(value, 0.0, CUTS, guaranteed=True, details=details)
