"""Where the next grid should lie, and what it has gained.

By the performance difference lemma (Kakade and Langford, 2002), one policy's loss against another
is its discounted sum of advantages under the other's values. A finer grid's values so tell what its
policy gains over the coarser one's, with far less noise than validation paths would have.
"""

import numpy as np

from falp.agents.grid.design import Region
from falp.agents.grid.policy import GridPolicy
from falp.agents.grid.solve import solve_grid
from falp.agents.simulation.rollouts import fresh_noise, path_length, rollout
from falp.agents.simulation.states import Exploring, walked_states
from falp.envs.core import Array

_MOST_NARROWINGS = 5
# A region is much narrower if it has this share of some entry's range.
_MUCH_NARROWER = 0.4
# From this many paths, this many states are sampled.
_PATHS = 32
_VISITS = 2000
# Those paths are cut off at this discount.
_NEGLIGIBLE_DISCOUNT = 0.1
# This is the noise on the actions of those visits. See `Exploring`.
_EXPLORATION = 0.2


def closed_in(whole: Region, rows: float, rng: np.random.Generator) -> tuple[GridPolicy, Region]:
    """Solve coarse grids for as long as each shows a far smaller region than the one before."""
    policy = None
    region = whole
    for _ in range(_MOST_NARROWINGS):
        policy = solve_grid(whole.problem, region.design(rows, 0), policy)
        region, before = visited_region(whole, policy, rng), region
        if region.share_of(before) > _MUCH_NARROWER:
            break
    assert policy is not None
    return policy, region


def visited_region(whole: Region, policy: GridPolicy, rng: np.random.Generator) -> Region:
    """Find where the policy goes, with a little noise on its actions.

    Its quick guesses may stray further than it does, so it then takes over for some steps.
    """
    problem = whole.problem
    guessed = _guessed_visits(policy, rng)[0]
    noisy = Exploring(problem, policy.decide, rng, _EXPLORATION, least_scale=0.0)
    visits = walked_states(problem, noisy, max(len(guessed), 20 * problem.dates), guessed, rng)
    return whole.around(visits, policy.decide(visits), policy.strides / 2)


def _guessed_visits(policy: GridPolicy, rng: np.random.Generator) -> tuple[Array, Array]:
    """States from whole paths, with weights that turn a sum over them into a discounted total."""
    problem = policy.problem
    paths, count = (_PATHS, _VISITS) if problem.batched else (_PATHS // 4, _VISITS // 3)
    starts = problem.model.initial_states(paths, rng)
    steps = path_length(problem, _NEGLIGIBLE_DISCOUNT)
    taken = list(rollout(problem, policy.guess, starts, fresh_noise(problem, rng), steps))
    states = np.concatenate([step.states for step in taken])
    times = np.concatenate([np.full(len(step.paths), step.time) for step in taken])
    chosen = rng.integers(len(states), size=count)
    return states[chosen], problem.discount ** times[chosen] * len(states) / (count * paths)


def refinement_gain(finer: GridPolicy, coarser: GridPolicy, rng: np.random.Generator) -> float:
    """What the finer grid's policy gains, by its own values, as a share of the return."""
    problem, (states, weights) = finer.problem, _guessed_visits(coarser, rng)
    ours, theirs = (finer.backups(states, each.decide(states)) for each in (finer, coarser))
    size = abs(finer.value(problem.model.initial_states(_PATHS, rng)).mean())
    return float(weights @ np.maximum(ours - theirs, 0) / (size or 1.0))
