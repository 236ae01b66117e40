"""The error of the search's coarse quadrature, as measured against a far finer one."""

import numpy as np

from falp.agents.bounds.violation import scattered
from falp.agents.policies.bellman import Bellman, backup
from falp.envs.core.actions import has_a_choice
from falp.envs.core.checks import Array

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
    problem, value = bellman.problem, bellman.value
    if problem.finite and problem.finite.expectation.size <= problem.expectation.size:
        return 0.0, 0.0
    rules = [problem.fine_expectation(count) for count in (_FINE, _COARSER)]
    budget = _SUCCESSORS if problem.batched else _SUCCESSORS // 50
    # Many actions lie along a grid, where a few show how the error varies.
    actions = bellman.actions[:: -(-len(bellman.actions) // _MAX_ACTIONS)]
    actions = actions[::4] if bellman.closed_form else actions
    count = max(budget // (rules[0].size * (len(actions) + 1)), 8)
    spread = scattered(count // 4, points.shape[1], rng)
    states = np.vstack([problem.model.states_at(np.vstack([points[:count], spread])), starts[:4]])
    states = states[has_a_choice(problem, states)]
    best = bellman.best_actions(states)
    fine, coarser = (
        np.maximum(
            Bellman(problem, value, actions, rule)(states),
            backup(problem, value, states, best, rule),
        )
        for rule in rules
    )
    violations = fine + np.abs(fine - coarser) - value(states)
    errors = fine - bellman(states)
    if problem.horizon is None:  # the violation covers every state but the start
        errors = errors[-len(starts[:4]) :]
    return float(violations.max()), max(float(errors.max()), 0.0)
