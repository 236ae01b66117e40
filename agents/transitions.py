"""The sample of state-action pairs at which an LP's constraints are written."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from falp.agents.evaluation import stream
from falp.agents.limits import MAX_CONSTRAINTS, require_memory
from falp.agents.numerics import in_chunks
from falp.agents.sampling import check_distribution, draw_states
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.model import Model
from falp.envs.resolve import model_of

_PATHS = 3000


@dataclass(frozen=True, eq=False)
class Transitions:
    """Sampled pairs, one row each, with their mean reward and one drawn successor.

    Agents take expectations over all successors through `model`.
    """

    model: Model = field(repr=False)
    states: Array
    actions: Array
    rewards: Array
    successors: Array
    terminated: Array

    def __len__(self) -> int:
        return len(self.states)

    def part(self, rows: slice) -> "Transitions":
        columns = self.states, self.actions, self.rewards, self.successors, self.terminated
        return Transitions(self.model, *(column[rows] for column in columns))


def sample_transitions(
    env: Any,
    n: int | None = None,
    seed: int | None = 0,
    *,
    distribution: Any = None,
    discount: float | None = None,
) -> Transitions:
    """Sample `n` transitions, which `fit` takes in place of an environment.

    `distribution` is "uniform", "initial", a policy whose visits to follow, or a function
    `(count, rng) -> states`. It defaults to uniform or, with a horizon, to simulated paths.
    Actions are uniform. With an agent's seed, this is the sample that its `fit` would draw.
    """
    return draw_transitions(
        model_of(env, discount),
        checks.optional_whole("n", n, 1, MAX_CONSTRAINTS),
        checks.optional_whole("seed", seed, 0),
        check_distribution("distribution", distribution),
    )


def draw_transitions(
    model: Model, count: int | None, seed: int | None, distribution: Any = None
) -> Transitions:
    count = count or default_count(model)
    require_memory(f"{count:,} constraints", 8 * count * (5 * model.state_rows.size + 16))
    rng = stream("fit", seed, 0)
    if distribution in (None, "uniform") and pair_count(model) <= count:
        states, actions = (np.resize(rows, (count, rows.shape[1])) for rows in all_pairs(model))
    else:
        states = draw_states(model, "constraints", distribution, count, rng)
        actions = model.action_rows.sample(count, rng)
    successors, _, terminated = model.step(states, actions, model.draw_noise(count, rng))
    rewards = in_chunks(model.expected_rewards, 4096, states, actions)
    checks.finite_array("The model's reward", rewards)
    return Transitions(model, states, actions, rewards, successors, terminated)


def default_count(model: Model) -> int:
    """The paper's sizes, or every pair of a small finite problem."""
    if model.horizon is not None:
        paths = min(_PATHS, 1_000_000 // model.horizon) if model.batched else 0
        sampled = model.horizon * max(paths, _PATHS // 10)
    else:
        sampled = 200_000 if model.batched else 20_000
    return int(min(sampled, pair_count(model)))


def pair_count(model: Model) -> float:
    return model.state_rows.count * model.action_rows.count


def all_pairs(model: Model) -> tuple[Array, Array]:
    states, actions = (rows.grid(int(rows.count)) for rows in (model.state_rows, model.action_rows))
    return np.repeat(states, len(actions), axis=0), np.tile(actions, (len(states), 1))


def constraints_needed(n_features: int, delta: float) -> int:
    """Proposition 2's sample size.

    With this many constraints, and probability 1 - `delta`, the LP's solution violates at most a
    share `delta` of all constraints.
    """
    weights = checks.whole("n_features", n_features) + 1
    delta = checks.number("delta", delta, 1e-300, 1)
    return math.ceil(
        2 / delta * math.log(1 / delta) + 2 * weights + 2 * weights / delta * math.log(2 / delta)
    )
