"""Optimal agents by dynamic programming, for problems that are small enough."""

import time
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from falp.agents.agent import Fit, Record, ValueAgent
from falp.agents.baselines.inventory_dp import solve_inventory
from falp.agents.lookahead import Greedy
from falp.agents.transitions import all_pairs, pair_count
from falp.envs.checks import Array
from falp.envs.inventory import InventoryModel
from falp.envs.model import Model
from falp.envs.resolve import model_of

MAX_FINITE_PAIRS = 2_000_000


@dataclass(eq=False)
class ValueTable:
    """A value for each state of a finite problem."""

    model: Model
    values: Array

    def __call__(self, states: Array) -> Array:
        return self.values[self.model.state_rows.index(states)]


@dataclass(eq=False)
class Exact(ValueAgent):
    """The agent that `solve_exact` returns."""

    discount: float | None = None

    def fit(self, env: Any) -> Self:
        started, model = time.perf_counter(), model_of(env, self.discount)
        solve: Any = solve_inventory if isinstance(model, InventoryModel) else _solve_finite
        policy, sweeps = solve(model)
        self._fit = Fit(policy, (Record(sweeps, time.perf_counter() - started),))
        return self


def solve_exact(env: Any, discount: float | None = None) -> Exact:
    """An optimal agent for a finite problem, or for inventory with whole-unit orders up to 5-D.

    A problem that is too large is refused at once, with its size.
    """
    return Exact(discount).fit(env)


def _solve_finite(model: Model) -> tuple[Greedy, int]:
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
