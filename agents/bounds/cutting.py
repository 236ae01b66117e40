"""A value function fitted for the sake of its bound, by cutting planes.

The LP has hard constraints and minimises the value at the start. Each round searches the whole
reachable set for violated constraints, and adds them.
"""

import numpy as np

from falp.agents import progress
from falp.agents.bounds.ridges import ridge_basis
from falp.agents.bounds.violation import climb, promising, scattered
from falp.agents.lookahead import Greedy, affordable_share, candidate_actions
from falp.agents.lp.row_generation import orthonormaliser, solve_tall
from falp.agents.lp.rows import Rows
from falp.agents.values import LinearValue
from falp.envs.checks import Array
from falp.envs.model import Model

_POOL = 20_000
_CUTOFF = 1e-4
_AVERAGED = 3
_NEAR = 3.0  # deviations from the visited states' mean
_MARGIN = 0.1  # typical rewards for each deviation beyond that


def tightened(
    model: Model, starts: Array, visited: Array, typical_reward: float, rng: np.random.Generator
) -> tuple[LinearValue, Array]:
    """The value function, and the points at which its constraints are tightest."""
    size, effort = model.state_rows.size, affordable_share(model)
    uniform = model.sample_states(4000, rng)
    spread = np.maximum(visited.std(axis=0), uniform.std(axis=0) / 15) + 1e-12
    basis = ridge_basis(model, uniform, spread, int(np.clip(60 * size - 80, 100, 320)), rng)
    actions, objective = candidate_actions(model), basis.matrix(starts).mean(axis=0)

    def limits(states: Array, tried: Array) -> Array:
        # Far from where a good policy goes, slack costs the bound nothing, and it stops the LP
        # from touching constraints there that it would violate in between.
        distance = np.sqrt(np.mean(((states - visited.mean(axis=0)) / spread) ** 2, axis=1))
        margin = _MARGIN * typical_reward * np.maximum(distance - _NEAR, 0.0)
        return model.expected_rewards(states, tried) + margin

    points = scattered(_POOL if model.batched else _POOL // 4, size, rng)
    states = model.states_at(points)
    tried = model.action_rows.from_unit(scattered(len(points), model.action_rows.size, rng))
    rows, rewards = basis.bellman_rows(states, tried), limits(states, tried)
    transform = orthonormaliser(rows, _CUTOFF)
    tight, trail, rounds = np.empty(0, dtype=int), [], int(np.clip(3 * size, 9, 15))
    for _ in range(rounds):
        solution = solve_tall(
            objective, [Rows.of(rows, rewards)], start=[tight], transform=transform
        )
        trail.append(solution.weights)
        policy = Greedy(model, LinearValue(basis, solution.weights[None]), actions)
        climbers = max(int(2 * basis.size * effort), 20)
        known = points[rng.permutation(solution.tight[0])[:climbers]]
        found = climb(
            policy, promising(policy, known, int(5000 * effort), climbers // 2, rng), 4, rng
        )
        cuts = np.unique(found.points, axis=0)
        states = model.states_at(cuts)
        tried = policy.decide(states)
        tight = np.append(solution.tight[0], len(points) + np.arange(len(cuts)))
        points = np.vstack([points, cuts])
        rows = np.vstack([rows, basis.bellman_rows(states, tried)])
        rewards = np.append(rewards, limits(states, tried))
        progress.advance(1 / (rounds + 2))
    # Successive answers violate different constraints, so their mean violates each far less.
    return LinearValue(basis, np.mean(trail[-_AVERAGED:], axis=0)[None]), points[tight]
