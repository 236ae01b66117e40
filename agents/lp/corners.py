"""The check that a policy recovers from the far corners of the state space.

A uniform sample has almost no state in a corner, such as a full backlog with nothing on order. A
fit may therefore rate one too highly, and its greedy policy then stays there.
"""

import numpy as np

from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.rollouts import fresh_noise, rollout
from falp.agents.simulation.states import with_a_choice
from falp.envs.core import Array, Problem
from falp.envs.core.actions import steppable

# Paths start from this many corners, and are compared with this many from the usual start.
_CORNERS = 16
_USUAL_PATHS = 8
# A path has this many steps, and is judged on the last window of them.
_STEPS = 40
_WINDOW = 10
# A path is on its way back if less than this share of an earlier loss is left.
_LASTING = 0.9
# A loss counts beyond so many standard deviations of the usual rewards, plus this share of them.
_MARGIN = 3.0
_SHARE = 0.5
# The values must miss this share of a path's loss for more rows to help.
_UNFORESEEN = 0.25


def corner_states(problem: Problem, wide: Array, rng: np.random.Generator) -> Array:
    """Corners of the box that the `wide` states span. The lowest and the highest come first."""
    high = rng.random((_CORNERS, wide.shape[1])) < rng.random((_CORNERS, 1))
    high[0], high[1] = False, True
    corners = steppable(problem, np.where(high, wide.max(axis=0), wide.min(axis=0)))
    return corners[~problem.model.is_terminal(corners)]


def unrecovered_states(policy: Greedy[LinearValue], wide: Array, rng: np.random.Generator) -> Array:
    """The states of those paths from corners that go on losing, and by more than the values say.

    A loss that the values foresee is left alone, since no policy recovers from some states.
    """
    problem = policy.problem
    usual = problem.model.initial_states(_USUAL_PATHS, rng)
    starts = with_a_choice(problem, np.vstack([usual, corner_states(problem, wide, rng)]), rng)
    steps = list(rollout(problem, policy.decide, starts, fresh_noise(problem, rng), _STEPS, True))
    rewards = np.zeros((_STEPS, len(starts)))
    residuals = np.zeros(len(starts))
    for step in steps:
        rewards[step.time, step.paths] = step.rewards
    for step in steps[-_WINDOW:]:
        expected = policy.bellman.of(step.states, step.actions)
        residuals[step.paths] += policy.value(step.states) - expected
    late = rewards[-_WINDOW:].sum(axis=0)
    earlier = rewards[_WINDOW : 2 * _WINDOW].sum(axis=0)
    level, spread = late[:_USUAL_PATHS].mean(), late[:_USUAL_PATHS].std()
    losses = level - late
    lost = losses > _MARGIN * spread + _SHARE * abs(level)
    lost &= losses > _LASTING * (level - earlier)
    lost &= residuals > _UNFORESEEN * losses
    lost[:_USUAL_PATHS] = False
    return np.vstack([step.states[lost[step.paths]] for step in steps])
