"""Rows of the LP at the states where a policy goes.

In several dimensions, almost no row of a uniform sample lies where a good policy goes, or has an
action that one would take. These rows do, and the uniform ones keep the values sound elsewhere.
"""

import math

import numpy as np

from falp.agents.common.protocols import Policy
from falp.agents.common.transitions import Transitions
from falp.agents.sampling.exploration import NoisyPolicy
from falp.agents.sampling.pairs import transitions_at
from falp.agents.sampling.states import visited_states
from falp.envs.core.actions import random_actions

# Noise on an action is measured in standard deviations of the policy's own actions.
_EXPLORATION = 0.8  # along the paths, so that they also reach where a better policy might go
_OFFSETS = (0.0, 0.5, 3.0)  # each state gets rows for the policy's action, a near and a far one
_LEAST_SCALE = 1 / 50  # of the action's range, since an early policy may hardly vary at all


def visited_rows(policy: Policy, count: int, rng: np.random.Generator) -> Transitions:
    """About `count` rows, at states that the policy visits when noise is added to its actions."""
    problem, noisy = policy.problem, NoisyPolicy(policy, rng, _EXPLORATION, _LEAST_SCALE)
    if problem.horizon is not None:  # those LPs try every action at each state, so one row will do
        states = visited_states(problem, noisy, max(count, problem.horizon), rng)
        return transitions_at(problem, states, random_actions(problem, states, rng), rng)
    states = visited_states(problem, noisy, math.ceil(count / (len(_OFFSETS) + 1)), rng)
    own = policy.decide(states)
    actions = [noisy.perturbed(states, own, offset) for offset in _OFFSETS]
    actions.append(random_actions(problem, states, rng))
    return transitions_at(problem, np.vstack([states] * len(actions)), np.vstack(actions), rng)
