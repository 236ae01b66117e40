"""The sample of state-action pairs at which an LP's constraints are written."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.limits import MAX_CONSTRAINTS, require_memory
from falp.agents.common.log import Log
from falp.agents.common.numerics import in_chunks
from falp.agents.common.protocols import Distribution
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.sampling.states import check_distribution, draw_states
from falp.envs.adapters.resolve import model_of
from falp.envs.core import checks
from falp.envs.core.actions import action_masks, random_actions
from falp.envs.core.checks import Array
from falp.envs.core.model import Model, pair_count


@dataclass(frozen=True, eq=False)
class Transitions:
    """Sampled state-action pairs, one row each, which `fit` takes in place of an environment.

    Attributes:
        model: The problem. Agents take expectations over all successors through it. A log has None.
        states, actions: The pairs.
        rewards: Each pair's mean reward.
        successors, terminated: One drawn outcome of each.

    Example:
        >>> sample = falp.sample_transitions(gym.make("PerishableInventory-v0"), 1000)
        >>> len(sample), sample.states.shape, sample.actions.shape
        (1000, (1000, 3), (1000, 1))
    """

    model: Model = field(repr=False)
    states: Array
    actions: Array
    rewards: Array
    successors: Array
    terminated: Array

    @staticmethod
    def from_arrays(
        states: Any,
        actions: Any,
        rewards: Any,
        successors: Any,
        terminated: Any,
        *,
        observation_space: Any,
        action_space: Any,
    ) -> "Transitions":
        """Your own log of steps, for `fit`. The agent's `discount` gives the discount.

        Args:
            states, actions, rewards, successors: One row for each step, best in their true order.
            terminated: Whether the episode ended there. A time limit or a gap in the log is no end.
            observation_space, action_space: A flat `Box`, a `Discrete` or a `MultiDiscrete`.

        Returns:
            `Transitions` with no `model`.

        Raises:
            ValueError: For unequal lengths, NaN or a value outside its space, by name and row.

        Example:
            >>> spaces = {"observation_space": gym.spaces.Discrete(1)}
            >>> spaces["action_space"] = gym.spaces.Discrete(2)
            >>> zeros, levers = np.zeros(200), np.arange(200) % 2
            >>> log = falp.Transitions.from_arrays(zeros, levers, levers, zeros, zeros, **spaces)
            >>> round(falp.FALP(discount=0.9).fit(log).value(0), 3)
            10.0
        """
        columns = {"states": states, "actions": actions, "rewards": rewards}
        columns |= {"successors": successors, "terminated": terminated}
        return LoggedTransitions(Log.checked(observation_space, action_space, columns))

    def __len__(self) -> int:
        return len(self.states)

    def part(self, rows: slice) -> "Transitions":
        columns = self.states, self.actions, self.rewards, self.successors, self.terminated
        return Transitions(self.model, *(column[rows] for column in columns))


class LoggedTransitions(Transitions):
    """A user's log. An agent estimates a model from it."""

    log: Log

    def __init__(self, log: Log) -> None:
        super().__init__(None, *log.columns)  # type: ignore[arg-type]
        object.__setattr__(self, "log", log)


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

    Example:
        >>> env = gym.make("PerishableInventory-v0", demand=[5])
        >>> falp.sample_transitions(env, 2, distribution="initial").states.tolist()
        [[5.0, 5.0, 5.0], [5.0, 5.0, 5.0]]
    """
    return draw_transitions(
        model_of(env, discount),
        checks.optional_whole("n", n, 1, MAX_CONSTRAINTS),
        checks.optional_whole("seed", seed, 0),
        check_distribution("distribution", distribution),
    )


def draw_transitions(
    model: Model, count: int | None, seed: int | None, distribution: Distribution = None
) -> Transitions:
    count = count or defaults.constraint_count(model)
    require_memory(f"{count:,} constraints", 8 * count * (5 * model.state_rows.size + 16))
    rng = stream(Purpose.FIT, seed, Draw.SAMPLE)
    # With a horizon most states cannot be reached by their date, and would only bend the fit.
    everywhere = model.horizon is None or defaults.takes_all_pairs(model)
    uniform = distribution == "uniform" or (distribution is None and everywhere)
    if uniform and pair_count(model) <= count:
        states, actions = all_pairs(model)
        # Shuffled, since the LP takes its directions and first rows from the front.
        order = np.resize(rng.permutation(len(states)), count)
        states, actions = states[order], actions[order]
    else:
        states = draw_states(model, "constraints", distribution, count, rng)
        actions = random_actions(model, states, rng)
    successors, _, terminated = model.step(states, actions, model.draw_noise(count, rng))
    rewards = in_chunks(model.expected_rewards, 4096, states, actions)
    checks.finite_array("The model's reward", rewards)
    return Transitions(model, states, actions, rewards, successors, terminated)


def all_pairs(model: Model) -> tuple[Array, Array]:
    """Every allowed pair of a problem with discrete spaces."""
    states, actions = (rows.grid(int(rows.count)) for rows in (model.state_rows, model.action_rows))
    if model.horizon is not None:
        states = states[states[:, -1] < model.horizon]
    rows, columns = np.nonzero(action_masks(model, states, actions))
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

    Example:
        >>> falp.constraints_needed(150, delta=0.05)
        22703
    """
    weights = checks.whole("n_features", n_features) + 1
    delta = checks.number("delta", delta, 1e-300, 1)
    return math.ceil(
        2 / delta * math.log(1 / delta) + 2 * weights + 2 * weights / delta * math.log(2 / delta)
    )
