"""The greedy lookahead on the sum of the parts' values, within the capacities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from falp.agents.coupled.knapsack import best_choices
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.parts import key_index
from falp.agents.coupled.prices import best_prices
from falp.agents.fit import Candidate, Measures
from falp.agents.runtime.numerics import in_chunks
from falp.agents.runtime.state_index import ABSENT, StateIndex
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.core.actions import action_masks, by_entry

SOLVED_BY_PART = "each part of a Coupled problem is solved exactly"  # so settings have no effect
_CELLS_AT_ONCE = 500_000  # states times parts
_LISTED = 1024  # actions, up to which `actions` has them all


@saved("coupled-policy")
@dataclass(frozen=True, eq=False)
class CoupledPolicy:
    """It has a row for each state of each distinct part, whose `keys` are as in `Stack`."""

    problem: Problem
    keys: Array
    prices: Array
    values: Array
    part_scores: Array

    @property
    def actions(self) -> Array:
        """All of them if they are few, and otherwise one that each part may take by itself."""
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
        rows = self._model.locate(states, self._index)
        own = np.where(rows == ABSENT, 0.0, self.values[rows]).sum(axis=1)
        return own + self._refunds[0][self.problem.dates_of(states)]

    def scores(self, states: Array) -> Array:
        choices = (self.actions - self._model.lowest).astype(int)
        own = self._part_scores(states)[:, np.arange(choices.shape[1]), choices].sum(axis=2)
        later = self._refunds[1][self.problem.dates_of(states), None]
        return np.where(action_masks(self.problem, states, self.actions), own + later, -np.inf)

    def decide(self, states: Array) -> Array:
        size = _CELLS_AT_ONCE // len(self._model.kinds)
        return in_chunks(lambda some: self._best(some, self._part_scores(some)), size, states)

    def decide_within(self, states: Array, masks: Array) -> Array:
        """The best actions that the caller's masks allow too."""
        scores, idle = self._part_scores(states), ~self._usage.any(axis=2)
        for part, flags in enumerate(by_entry(self.problem.action_rows, masks)):
            scores[:, part, : flags.shape[1]][~flags] = -np.inf
        if not (np.isfinite(scores) & idle).any(axis=2).all():
            raise ValueError("A mask must leave each part an allowed action that uses nothing")
        return self._best(states, scores)

    def _best(self, states: Array, scores: Array) -> Array:
        model, prices = self._model, self.prices[self.problem.dates_of(states)]
        return model.lowest + best_choices(scores, self._usage, model.limits, prices)

    def _part_scores(self, states: Array) -> Array:
        """A part that has ended takes its first action that uses nothing."""
        rows, idle = self._model.locate(states, self._index), self._usage.any(axis=2).argmin(axis=1)
        resting = np.where(np.arange(self._usage.shape[1]) == idle[:, None], 0.0, -np.inf)
        return np.where(rows[:, :, None] == ABSENT, resting, self.part_scores[rows])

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
    def _refunds(self) -> tuple[Array, Array]:
        """The worth of the capacity from each date on, with and without that date's own."""
        each, problem = self.prices @ self._model.capacity, self.problem
        weights = problem.discount ** np.arange(len(each))
        whole = np.cumsum((weights * each)[::-1])[::-1] / weights
        whole = whole if problem.horizon else each * problem.effective_horizon
        return whole, whole - each


def priced_candidate(problem: Problem, solver: str | None) -> Candidate[Any, None]:
    priced, keys = best_prices(problem, solver), cast(Coupled, problem.model).stack.keys
    policy = CoupledPolicy(problem, keys, priced.prices, priced.values, priced.scores)
    measures = Measures(stage="prices", n_features=len(keys), objective=priced.bound.value)
    return Candidate(policy, None, measures)
