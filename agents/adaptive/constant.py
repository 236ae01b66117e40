"""The best constant action, which is the first policy of most fits.

It can be hard to beat, as a priority among queues or as the weights of a portfolio. A scan finds a
good one. If the action is several amounts, the cross-entropy method then tunes each entry.

That method draws actions around a mean, keeps the elite with the highest returns, and moves the
mean and the spread towards theirs. See de Boer, Kroese, Mannor and Rubinstein, "A Tutorial on the
Cross-Entropy Method" (2005).
"""

import numpy as np

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.adaptive.networks import with_values
from falp.agents.core.fit import Candidate
from falp.agents.core.training import Job
from falp.agents.policies.actors import ActionNetwork
from falp.agents.policies.constant import constant_returns, scanned_constant
from falp.agents.simulation.rollouts import LONGER, path_length
from falp.envs.core import Array, Problem
from falp.envs.core.actions import are_amounts

# Each of these generations tries `_ACTIONS` actions, and keeps the `_ELITE` best of them.
_GENERATIONS = 14
_ACTIONS = 32
_ELITE = 8
# Each action gets this many paths, divided by the square of the effective horizon, within the
# limits below. Long paths are expensive, and average out their own noise.
_PATHS = 250_000
_LEAST_PATHS = 8
_MOST_PATHS = 400
# At first an entry's spread is at least this share of its range.
_LEAST_SPREAD = 0.1


class ConstantAction(Method):
    name = "constant"

    def applies(self, job: Job) -> bool:
        return not job.problem.estimated

    def propose(self, turn: Turn) -> Proposal:
        problem, rows = turn.job.problem, turn.job.problem.action_rows
        action = scanned_constant(problem, turn.rng).action
        if rows.size > 1 and are_amounts(rows) and problem.batched:
            action = _tuned(problem, action, turn.effort, turn.rng)
        # As a network it can be saved. A small scale keeps its action from being rounded.
        scale = np.maximum(rows.high - rows.low, 1e-30) / 256
        network = ActionNetwork.constant(action, scale, problem.state_rows.size)
        return Candidate(with_values(problem, network, turn), None, {}, converged=True)


def _tuned(problem: Problem, action: Array, effort: int, rng: np.random.Generator) -> Array:
    steps = path_length(problem, 0.01)
    rows = problem.action_rows
    paths = effort * int(np.clip(_PATHS / problem.effective_horizon**2, _LEAST_PATHS, _MOST_PATHS))
    spread = np.maximum(rows.spread_of(action[None], 0.5), _LEAST_SPREAD * (rows.high - rows.low))
    for _ in range(_GENERATIONS):
        # Some moves are far smaller, in case the range is much wider than what matters.
        moves = (
            rng.normal(size=(_ACTIONS // 2, rows.size))
            * spread
            * 0.1 ** rng.random((_ACTIONS // 2, 1)) ** 3
        )
        actions = rows.nearest(action + np.vstack([0 * moves[:1], moves, -moves]))
        returns = constant_returns(problem, actions, paths, rng, steps, LONGER * steps)
        elite = actions[np.argsort(-returns)[:_ELITE]]
        spread = (spread + np.sqrt(np.mean((elite - action) ** 2, axis=0)) * 1.2) / 2
        action = elite.mean(axis=0)
    return rows.nearest(action)
