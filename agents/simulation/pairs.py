"""The sample of state-action pairs at which an LP's constraints are written."""

import math
from typing import Any

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.defaults import MAX_CONSTRAINTS, require_memory
from falp.agents.core.fit import Distribution
from falp.agents.core.streams import Draw, Purpose, stream
from falp.agents.core.transitions import Transitions
from falp.agents.simulation.states import check_distribution, draw_states
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import Array, Problem, random_actions
from falp.envs.core.actions import action_masks
from falp.utils import checks
from falp.utils.numerics import in_chunks


def sample_transitions(
    env: Any,
    n: int | None = None,
    seed: int | None = 0,
    *,
    distribution: Any = None,
    discount: float | None = None,
) -> Transitions:
    """Sample `n` transitions, which `fit` takes in place of an environment.

    Args:
        env: An environment or a model.
        n: The number of pairs. The default is `FALP`'s.
        seed: With an agent's seed, this is the sample that its `fit` would draw.
        distribution: Of the states: "uniform", "initial", a policy whose visits to follow, or a
            function `(count, rng) -> states`. The default is uniform or, with a horizon,
            simulated paths. Actions are uniform.
        discount: Replaces the problem's discount, and is required if it has none.

    Returns:
        `Transitions`.

    Raises:
        ValueError: If `env` has no model, or the sample would not fit in memory.

    Examples:
        >>> env = gym.make("PerishableInventory-v0", demand=[5])
        >>> falp.sample_transitions(env, 2, distribution="initial").states.tolist()
        [[5.0, 5.0, 5.0], [5.0, 5.0, 5.0]]
    """
    return draw_transitions(
        problem_of(env, discount),
        checks.optional_whole("n", n, 1, MAX_CONSTRAINTS),
        checks.optional_whole("seed", seed, 0),
        check_distribution("distribution", distribution),
    )


def draw_transitions(
    problem: Problem, count: int | None, seed: int | None, distribution: Distribution = None
) -> Transitions:
    count = count or defaults.constraint_count(problem)
    require_memory(f"{count:,} constraints", 8 * count * (5 * problem.state_rows.size + 16))
    rng = stream(Purpose.FIT, seed, Draw.SAMPLE)
    # With a horizon most states cannot be reached by their date, and would only distort the fit.
    everywhere = problem.horizon is None or defaults.takes_all_pairs(problem)
    uniform = distribution == "uniform" or (distribution is None and everywhere)
    if uniform and problem.pair_count <= count:
        states, actions = all_pairs(problem)
        # The pairs are shuffled, since the relevance states are taken from the front.
        order = np.resize(rng.permutation(len(states)), count)
        states, actions = states[order], actions[order]
    else:
        states = draw_states(problem, "constraints", distribution, count, rng)
        actions = random_actions(problem, states, rng)
    return transitions_at(problem, states, actions, rng)


def transitions_at(
    problem: Problem, states: Array, actions: Array, rng: np.random.Generator
) -> Transitions:
    def step(*rows: Array) -> Array:
        return np.column_stack(problem.step(*rows))

    drawn = in_chunks(step, 16_384, states, actions, problem.draw_noise(len(states), rng))
    successors, terminated = drawn[:, :-2].astype(float), drawn[:, -1] > 0
    rewards = in_chunks(problem.mean_rewards, 4096, states, actions)
    spaces = problem.state_rows.space, problem.action_rows.space
    return Transitions(problem.model, states, actions, rewards, successors, terminated, *spaces)


def all_pairs(problem: Problem) -> tuple[Array, Array]:
    """Every allowed pair of a problem with discrete spaces."""
    states, actions = (
        rows.grid(int(rows.count)) for rows in (problem.state_rows, problem.action_rows)
    )
    if problem.horizon is not None:
        states = states[states[:, -1] < problem.horizon]
    rows, columns = np.nonzero(action_masks(problem, states, actions))
    return states[rows], actions[columns]


def constraints_needed(n_features: int, delta: float) -> int:
    """Proposition 2's sample size.

    With this many constraints, and probability 1 - `delta`, the LP's solution violates at most a
    share `delta` of all constraints.

    Args:
        n_features: The number of features, not counting the constant.
        delta: Between 0 and 1.

    Returns:
        The number of constraints.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> falp.constraints_needed(150, delta=0.05)
        22703
    """
    weights = checks.whole("n_features", n_features) + 1
    delta = checks.number("delta", delta, 1e-300, 1)
    return math.ceil(
        2 / delta * math.log(1 / delta) + 2 * weights + 2 * weights / delta * math.log(2 / delta)
    )
