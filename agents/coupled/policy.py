"""The policy of a `Coupled` problem: the best sum of the parts' scores within the capacities.

The scores are those of a greedy lookahead on the sum of the parts' values or, where validation
shows that they earn more, those of Whittle's indices.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from falp.agents.core.fit import Candidate, Measures
from falp.agents.core.state_index import ABSENT, StateIndex
from falp.agents.coupled.knapsack import Knapsack
from falp.agents.coupled.market import Market
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.parts import key_index
from falp.agents.coupled.prices import best_prices
from falp.agents.coupled.validation import best_ranking, from_each_date
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.core.actions import action_masks, by_entry
from falp.utils import deadline
from falp.utils.numerics import in_chunks

# This is the reason that a warning gives when a setting has no effect.
SOLVED_BY_PART = "each part of a Coupled problem is solved exactly"
# A batch of decisions has at most this many states times parts.
_CELLS_AT_ONCE = 500_000
# Up to this many joint actions, `actions` lists them all.
_LISTED = 1024


@saved("coupled-policy")
@dataclass(frozen=True, eq=False)
class CoupledPolicy:
    """Its tables have a row for each state of each distinct part, whose `keys` are as in `Stack`.

    With None for the keys, the tables are worked out from the prices.
    """

    problem: Problem
    keys: Any
    prices: Array
    values: Array
    part_scores: Array
    # This says which distinct part each part was when the tables were made.
    kinds: Array | None = None
    # If these scores are given, the policy acts by them and not by `part_scores`.
    priorities: Array | None = None
    # From each date on, the policy's return falls short of the bound by this much.
    shortfall: Array | None = None

    def __post_init__(self) -> None:
        if self.keys is None:
            priced = Market(self.problem).proved(self.prices)
            keys = self._model.stack.keys
            vars(self).update(keys=keys, values=priced.values, part_scores=priced.scores)
        if self.kinds is None:
            vars(self).update(kinds=self._model.kinds)

    @property
    def actions(self) -> Array:
        """List all the joint actions if they are few, and otherwise some in which one part acts."""
        rows = self.problem.action_rows
        if rows.count <= _LISTED:
            return rows.grid(_LISTED)
        idle = (
            self._model.lowest
            + self._model.stack.usage.any(axis=2).argmin(axis=1)[self._model.kinds]
        )
        alone = np.where(
            np.eye(min(rows.size, _LISTED // 16), rows.size, dtype=bool), rows.high, idle
        )
        return np.vstack([idle, alone])

    def value(self, states: Array) -> Array:
        rows = self._rows(states)
        own = np.where(rows == ABSENT, 0.0, self.values[rows]).sum(axis=1)
        return own + self._offsets[self.problem.dates_of(states)]

    def scores(self, states: Array) -> Array:
        model = self._model
        dates = self.problem.dates_of(states)
        choices = (self.actions - model.lowest).astype(int)
        own = model.by_part(self.part_scores, self._rows(states))
        now = own[:, np.arange(choices.shape[1]), choices].sum(axis=2)
        following = np.append(self._offsets[1:], 0.0) if self.problem.horizon else self._offsets
        total = now + self.problem.discount * following[dates, None]
        return np.where(action_masks(self.problem, states, self.actions), total, -np.inf)

    def decide(self, states: Array, quick: bool = False) -> Array:
        """`quick` decisions fit the capacities, but a hard knapsack may not be solved in full."""

        def best(some: Array) -> Array:
            return self._model.lowest + self.knapsack.best(self._ranked(some), quick)

        return in_chunks(best, _CELLS_AT_ONCE // len(self._model.kinds), states)

    def decide_within(self, states: Array, masks: Array) -> Array:
        """The best actions that the caller's masks allow too."""
        scores = self._ranked(states)
        idle = ~self._usage.any(axis=2)
        for part, flags in enumerate(by_entry(self.problem.action_rows, masks)):
            scores[:, part, : flags.shape[1]][~flags] = -np.inf
        if not (np.isfinite(scores) & idle).any(axis=2).all():
            raise ValueError("A mask must leave each part an allowed action that uses nothing")
        return self._model.lowest + self.knapsack.best(scores)

    @cached_property
    def knapsack(self) -> Knapsack:
        return Knapsack(self._usage, self._model.limits)

    def _ranked(self, states: Array) -> Array:
        """The score that each part gives each of its actions in each state."""
        scores = self.part_scores if self.priorities is None else self.priorities
        return self._model.by_part(scores, self._rows(states))

    def _rows(self, states: Array) -> Array:
        return self._model.locate(states, self._index, self.kinds)

    @property
    def _model(self) -> Coupled:
        return cast(Coupled, self.problem.model)

    @cached_property
    def _usage(self) -> Array:
        return self._model.stack.usage[self._model.kinds]

    @cached_property
    def _index(self) -> StateIndex:
        return key_index(self.keys)

    @cached_property
    def _offsets(self) -> Array:
        """For each date, the worth of the capacity from then on, less the policy's shortfall."""
        each = self.prices @ np.ravel(self._model.capacity)
        problem = self.problem
        if problem.horizon:
            worth = from_each_date(each, problem.discount)
        else:
            worth = each * problem.effective_horizon
        return worth if self.shortfall is None else worth - self.shortfall


def priced_candidate(problem: Problem, solver: str | None) -> Candidate[Any, None]:
    priced = best_prices(problem, solver)
    keys = cast(Coupled, problem.model).stack.keys
    policy = CoupledPolicy(problem, keys, priced.prices, priced.values, priced.scores)
    if not deadline.passed():
        with suppress(deadline.OutOfTime):
            priorities, shortfall = best_ranking(Market(problem), priced, policy.knapsack)
            policy = replace(policy, priorities=priorities, shortfall=shortfall)
    measures = Measures(stage="prices", n_features=len(keys), objective=priced.bound.value)
    return Candidate(policy, None, measures)
