"""What the search's few quadrature points hide from it."""

import numpy as np

from falp.agents.bounds.violation import scattered
from falp.agents.policies.bellman import Bellman, backup
from falp.envs.core.actions import has_a_choice
from falp.envs.core.checks import Array
from falp.envs.core.model import fine_quadrature

_FINE, _COARSER = 2048, 512  # points
_SUCCESSORS = 1_000_000  # in all; a fiftieth of them if the model loops in Python
_MAX_ACTIONS = 24


def finer_violation(
    bellman: Bellman, points: Array, starts: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """The largest violation under a far finer quadrature, and the most that it adds to a score.

    It looks at as many of `points` as it can afford, and at some starts and scattered states. The
    violation includes the finer rule's own error, as its difference from a coarser one shows it.
    """
    model, value = bellman.model, bellman.value
    if model.exact_outcomes and model.case_count <= model.outcome_count(model.successors):
        return 0.0, 0.0
    rules = [fine_quadrature(model, count) for count in (_FINE, _COARSER)]
    budget = _SUCCESSORS if model.batched else _SUCCESSORS // 50
    # Many actions lie along a grid, where a few show how the error varies.
    actions = bellman.actions[:: -(-len(bellman.actions) // _MAX_ACTIONS)]
    actions = actions[::4] if bellman.closed_form else actions
    count = max(budget // (len(rules[0][1]) * (len(actions) + 1)), 8)
    spread = scattered(count // 4, points.shape[1], rng)
    states = np.vstack([model.states_at(np.vstack([points[:count], spread])), starts[:4]])
    states = states[has_a_choice(model, states)]
    best = bellman.best_actions(states)
    fine, coarser = (
        np.maximum(
            Bellman(model, value, actions, rule)(states), backup(model, value, states, best, rule)
        )
        for rule in rules
    )
    violations = fine + np.abs(fine - coarser) - value(states)
    return float(violations.max()), max(float((fine - bellman(states)).max()), 0.0)
