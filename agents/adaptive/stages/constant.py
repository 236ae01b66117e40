"""The best constant action, which is the first policy of most fits.

It can be hard to beat, as a priority among queues or as the weights of a portfolio. A scan finds a
good one. If the action is several amounts, the cross-entropy method then tunes each entry.
"""

from collections.abc import Sequence

import numpy as np

from falp.agents.adaptive.networks import with_values
from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.fit import Candidate, Record
from falp.agents.policies.actors import ActionNetwork
from falp.agents.policies.constant import constant_returns, scanned_constant
from falp.agents.simulation.rollouts import LONGER, path_length
from falp.envs.core import Array, Problem
from falp.envs.core.actions import are_amounts

_GENERATIONS, _ACTIONS, _ELITE = 14, 32, 8  # each tries so many actions, and keeps the elite
_CLOSE = 0.08  # of the best return, which is about what a trial's short paths may cost a constant
_STEPS_PER_ACTION = 30_000  # in a generation, over all of its paths
_LEAST_SPREAD = 0.1  # of an entry at first, as a share of its range


class ConstantAction(Stage):
    name = "constant"

    def propose(self, turn: Turn) -> StageCandidate | None:
        problem, rows = turn.job.problem, turn.job.problem.action_rows
        tunes = rows.size > 1 and are_amounts(rows) and problem.batched
        if turn.rounds and not (tunes and _is_close(turn.history)):
            return None
        if turn.rounds and turn.best:  # it may yet win, so it is worth tuning on more paths
            action = turn.best.decide(problem.model.initial_states(1, turn.rng))[0]
        else:
            action = scanned_constant(problem, turn.rng).action
        if tunes:
            action = _tuned(problem, action, turn.share, turn.rng)
        # As a network it can be saved. A small scale keeps its action from being rounded.
        scale = np.maximum(rows.high - rows.low, 1e-30) / 256
        network = ActionNetwork.constant(action, scale, problem.state_rows.size)
        return Candidate(with_values(problem, network, turn), None, {})


def _is_close(history: Sequence[Record]) -> bool:
    """Whether the constant, which came first, scored nearly as well as the best policy."""
    own, best = history[0].validation, history[(history[-1].best_iteration or 0) - 1].validation
    doubt = 2 * (history[0].validation_stderr or 0.0)  # it was scored on only a few paths
    return own is None or best is None or best - own <= _CLOSE * abs(best) + doubt


def _tuned(problem: Problem, action: Array, share: float, rng: np.random.Generator) -> Array:
    steps = path_length(problem, 0.01 if share == 1 else 0.05)  # a trial's paths are shorter
    lengths = steps, LONGER * steps if share == 1 else steps
    rows = problem.action_rows
    paths = max(round(share * _STEPS_PER_ACTION / 3 / problem.effective_horizon), 4)
    spread = np.maximum(rows.spread_of(action[None], 0.5), _LEAST_SPREAD * (rows.high - rows.low))
    for _ in range(_GENERATIONS):
        # Some moves are far smaller, in case the range is much wider than what matters.
        moves = (
            rng.normal(size=(_ACTIONS // 2, rows.size))
            * spread
            * 0.1 ** rng.random((_ACTIONS // 2, 1)) ** 3
        )
        actions = rows.nearest(action + np.vstack([0 * moves[:1], moves, -moves]))
        elite = actions[
            np.argsort(-constant_returns(problem, actions, paths, rng, *lengths))[:_ELITE]
        ]
        spread = (spread + np.sqrt(np.mean((elite - action) ** 2, axis=0)) * 1.2) / 2
        action = elite.mean(axis=0)
    return rows.nearest(action)
