"""The smoothed LP of Desai, Farias and Moallemi, on states that the policy visits.

Constraints may be violated at a price, so a few awkward states cannot bend the whole value
function. The result is a better policy, but no longer a bound.
"""

from typing import Any

import numpy as np

from falp.agents.adaptive.alignment import aligned, draw_basis
from falp.agents.adaptive.recipe import Recipe
from falp.agents.coordinates import Coordinates
from falp.agents.lookahead import Greedy, candidate_actions
from falp.agents.lp.row_generation import orthonormaliser, weight_box
from falp.agents.lp.solvers import solve_lp
from falp.agents.numerics import rms
from falp.agents.sampling import exploring, visited_states
from falp.agents.transitions import Transitions
from falp.agents.values import LinearValue

_PRICE = 10.0  # of the mean violation, in units of 1 / (1 - discount)
_CUTOFF = 1e-6


def smoothed_step(
    sample: Transitions,
    policy: Any,
    n_features: int,
    solver: str | None,
    recipe: Recipe,
    rng: np.random.Generator,
) -> Greedy:
    """Fit on `sample`, with part of it replaced by `policy`'s visits if there is a policy yet."""
    model, states, actions = sample.model, sample.states, sample.actions
    if policy is not None and recipe.visited:
        visits = visited_states(model, exploring(policy, rng), len(states) // 2 + 1, rng)
        states = np.vstack([visits, states[len(visits) :]])
        # Half of the visits keep the policy's own action, whose constraint is likeliest to bind.
        own = policy.decide(visits[: len(visits) // 2 + 1])
        actions = np.vstack([own, actions[len(own) :]])
    coordinates = Coordinates.standardised(model, states)
    if policy is not None and recipe.aligned:
        coordinates = aligned(coordinates, policy.value, rng.permutation(states))
    else:
        coordinates = coordinates.isotropic()
    widest = float(np.clip(40 / model.state_rows.size**2, 1, 5))
    basis = draw_basis(coordinates, n_features, (0.1 * widest, 0.3 * widest, widest), rng)
    rows, rewards = basis.bellman_rows(states, actions), model.expected_rewards(states, actions)
    transform, unit = orthonormaliser(rows, _CUTOFF), rms(rewards) or 1.0
    objective = basis.matrix(states).mean(axis=0) @ transform / model.effective_horizon
    price = _PRICE / len(states) if recipe.smoothed else np.inf
    limits = rewards / unit
    solution = solve_lp(objective, rows @ transform, limits, weight_box(limits), solver, price)
    weights = transform @ solution.x * unit
    return Greedy(model, LinearValue(basis, weights[None]), candidate_actions(model))
