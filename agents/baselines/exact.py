"""Optimal agents by dynamic programming, for problems that are small enough."""

import time
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from falp.agents.baselines.inventory_dp import solve_inventory
from falp.agents.common.agent import ValueAgent
from falp.agents.common.fit import Fit, Record
from falp.agents.common.protocols import ValuePolicy
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import ValueTable
from falp.agents.sampling.transitions import all_pairs
from falp.agents.storage.archive import saved
from falp.envs.adapters.resolve import model_of
from falp.envs.core.model import Model, pair_count
from falp.envs.inventory.model import InventoryModel

MAX_FINITE_PAIRS = 2_000_000


@saved("exact")
@dataclass(eq=False)
class Exact(ValueAgent[ValuePolicy, None]):
    """The agent that `solve_exact` returns."""

    discount: float | None = None

    def fit(self, env: Any) -> Self:
        started, model = time.perf_counter(), model_of(env, self.discount)
        policy, sweeps = (
            solve_inventory(model) if isinstance(model, InventoryModel) else _solve_finite(model)
        )
        self._fit = Fit(policy, (Record(sweeps, time.perf_counter() - started),), None)
        return self


def solve_exact(env: Any, discount: float | None = None) -> Exact:
    """An optimal agent for a finite problem, or for inventory with whole-unit orders up to 5-D.

    Args:
        env: An environment or a model.
        discount: Replaces the problem's discount, and is required if it has none.

    Returns:
        A fitted agent, whose `value` is the optimal one.

    Raises:
        ValueError: At once, with the problem's size, if that is too large.

    Example:
        >>> round(falp.solve_exact(gym.make("FrozenLake-v1"), discount=0.99).value(0), 3)
        0.542
    """
    return Exact(discount).fit(env)


def _solve_finite(model: Model) -> tuple[Greedy[ValueTable], int]:
    """Policy iteration, with each policy's values from one sparse solve."""
    from scipy.sparse.linalg import spsolve

    if not pair_count(model) <= MAX_FINITE_PAIRS or not model.exact_outcomes:
        raise ValueError(
            f"env is too large for solve_exact, or not finite: it has {pair_count(model):,.0f} "
            f"state-action pairs, and the limit is {MAX_FINITE_PAIRS:,} with exact transition "
            "probabilities. Use AdaptiveFALP."
        )
    states, actions = all_pairs(model)
    count, choices = int(model.state_rows.count), int(model.action_rows.count)
    outcomes = model.outcomes(states, actions, model.successors)
    rewards = (outcomes.rewards * outcomes.weights).sum(axis=1)
    pair, case = np.nonzero(outcomes.weights * ~outcomes.terminated)
    targets = model.state_rows.index(outcomes.states[pair, case])
    moves = sparse.csr_array(
        (model.discount * outcomes.weights[pair, case], (pair, targets)), (len(states), count)
    )
    every, chosen, sweeps = np.arange(count), np.zeros(count, dtype=int), 0
    while True:
        rows, sweeps = every * choices + chosen, sweeps + 1
        values = spsolve(sparse.csc_array(sparse.eye_array(count) - moves[rows]), rewards[rows])
        scores = (rewards + moves @ values).reshape(count, choices)
        better = scores.max(axis=1) > scores[every, chosen] + 1e-12 * np.abs(values).max()
        if not better.any():
            return Greedy(model, ValueTable(model, values), actions[:choices]), sweeps
        chosen[better] = scores.argmax(axis=1)[better]
