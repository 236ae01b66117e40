"""From a value function and its largest Bellman violation to a bound.

If r(s, a) + discount * E V(s') - V(s) is at most e everywhere, then V shifted up by
e / (1 - discount) lies above the optimal value.
"""

import numpy as np

from falp.agents.bounds.result import Bound
from falp.agents.common.protocols import Value
from falp.agents.policies.bellman import Bellman, backup
from falp.agents.sampling.evaluation import Score
from falp.agents.sampling.transitions import all_pairs
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

STARTS = 1000


def from_start(bellman: Bellman, violation: float, starts: Array | None) -> tuple[float, float]:
    """One lookahead from the start, plus the violation at every later step, and its error."""
    model = bellman.model
    later = (model.effective_horizon - 1) * max(violation, 0.0)
    if (listed := model.initial_distribution()) is not None:
        return float(bellman(listed[0]) @ listed[1] + later), 0.0
    distinct, rows = np.unique(np.asarray(starts), axis=0, return_inverse=True)
    score = Score.of(bellman(distinct)[rows.ravel()])
    return score.mean + later, score.stderr if len(distinct) > 1 else 0.0


def checked_bound(value: Value, model: Model, rng: np.random.Generator) -> Bound:
    states, actions = all_pairs(model)
    violation = (backup(model, value, states, actions) - value(states)).max()
    bellman = Bellman(model, value, actions[: int(model.action_rows.count)])
    limit, stderr = from_start(bellman, float(violation), model.initial_states(STARTS, rng))
    return Bound(limit, stderr, "every constraint checked", True, {"violation": float(violation)})
