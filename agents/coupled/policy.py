"""The greedy lookahead on the sum of the parts' values, within the capacities.

Each decision is a multiple-choice knapsack. Prices that make the parts' own best choices fit give a
first answer, and a limit on what any other can gain. That mostly leaves only a few changes worth
trying, and they are searched in full. If they are too many, dynamic programming takes over where
the usages are small whole numbers. Failing that, the best answer found stands, which loses at most
the worth of the capacity that it leaves unused.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from falp.agents.coupled.model import Coupled
from falp.agents.coupled.parts import key_index
from falp.agents.coupled.prices import best_prices
from falp.agents.fit import Candidate, Measures
from falp.agents.runtime.numerics import in_chunks
from falp.agents.runtime.state_index import ABSENT, StateIndex
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.core.actions import action_masks, by_entry
from falp.envs.core.compiler import compiled, helper

SOLVED_BY_PART = "each part of a Coupled problem is solved exactly"  # so settings have no effect
_CELLS_AT_ONCE = 500_000  # states times parts
_LISTED = 1024  # actions, up to which `actions` has them all
_HALVINGS = 40  # of the interval in which the prices' common factor lies
_MAX_CHANGES = 20_000  # combinations that the search tries
_MAX_CELLS = 4e6  # parts times actions times amounts of capacity, for dynamic programming
_TIE = 1e-11  # of the scores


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


def best_choices(scores: Array, usage: Array, limits: Array, prices: Array) -> Array:
    """For each state (first axis), a column of each part's row of `scores`.

    `usage` has a row for each part and action. `prices` are a guess, with a row for each state.
    """
    choices, usage = np.empty(scores.shape[:2], dtype=np.int64), np.ascontiguousarray(usage)
    # Every resource needs some price, or raising them all could not make the choices fit.
    even = 1 / np.maximum(limits, usage.max(axis=(0, 1)) + 1e-300)
    worth = prices @ limits
    prices = prices + np.where(worth > 0, 1e-3 * worth, 1.0)[:, None] * even
    amounts = np.floor(np.minimum(limits, usage.max(axis=1).sum(axis=0))).astype(np.int64) + 1
    tabulated = (usage % 1 == 0).all() and usage[:, :, 0].size * amounts.prod(
        dtype=float
    ) <= _MAX_CELLS
    for own, guess, chosen in zip(np.ascontiguousarray(scores), prices, choices, strict=True):
        if not _search(own, usage, limits, guess, chosen) and tabulated:
            _tabulate(own, usage.astype(np.int64), amounts, chosen)
    return choices


@helper
def _choose(scores: Array, usage: Array, charges: Array, factor: float, choices: Array) -> Array:
    """Fill in each part's best choice at `factor` times the charges, and return the total usage."""
    used = np.zeros(usage.shape[2])
    for part in range(len(scores)):
        best, top = 0, -np.inf
        for action in range(scores.shape[1]):
            net = scores[part, action] - factor * charges[part, action]
            if net > top:
                best, top = action, net
        choices[part] = best
        for resource in range(len(used)):
            used[resource] += usage[part, best, resource]
    return used


@compiled
def _search(scores: Array, usage: Array, limits: Array, prices: Array, choices: Array) -> bool:
    """Fill in choices that fit, and return whether they are surely the best."""
    charges, low, high = (usage * prices).sum(axis=2), 0.0, 1.0
    if (_choose(scores, usage, charges, 0.0, choices) <= limits).all():
        return True
    while not (_choose(scores, usage, charges, high, choices) <= limits).all():
        low, high = high, 4 * high
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        fits = (_choose(scores, usage, charges, middle, choices) <= limits).all()
        low, high = (low, middle) if fits else (middle, high)
    room, base, size = limits - _choose(scores, usage, charges, high, choices), choices.copy(), 0.0
    # A change gains the worth of the room that it fills, less its loss at these prices.
    losses, width = np.empty(scores.shape), scores.shape[1]
    for part in range(len(scores)):
        net = scores[part] - high * charges[part]
        losses[part], size = net[base[part]] - net, size + abs(scores[part, base[part]])
        losses[part, base[part]] = np.inf
    most, best = high * (prices * room).sum() - _TIE * size, 0.0
    changes = np.flatnonzero(losses.ravel() < most)
    changes = changes[np.argsort(losses.ravel()[changes])]
    # A depth-first search through the sets of changes, of which each part makes at most one.
    made, trial = np.empty(len(changes) + 1, np.int64), base.copy()
    depth, position, lost, gained = 0, 0, 0.0, 0.0
    for _ in range(_MAX_CHANGES):
        going = position < len(changes) and lost + losses.flat[changes[position]] < most - best
        if not going and depth == 0:
            return True
        position = position if going else made[depth - 1]
        part, action = divmod(changes[position], width)
        if not going or trial[part] == base[part]:
            sign, trial[part] = (1, action) if going else (-1, base[part])
            made[depth], depth = position, depth + sign
            lost += sign * losses[part, action]
            gained += sign * (scores[part, action] - scores[part, base[part]])
            room -= sign * (usage[part, action] - usage[part, base[part]])
            if going and gained > best and (room >= 0).all():
                best, choices[:] = gained, trial
        position += 1
    return False


@compiled
def _tabulate(scores: Array, usage: Array, amounts: Array, choices: Array) -> None:
    """Dynamic programming over the parts, for every whole amount of each resource."""
    strides = np.append(np.cumprod(amounts[::-1])[::-1][1:], 1)
    count = strides[0] * amounts[0]
    left = np.arange(count).reshape(-1, 1) // strides % amounts
    totals, picks = np.zeros(count), np.empty((len(scores), count), np.int32)
    for part in range(len(scores)):
        before, totals = totals, np.full(count, -np.inf)
        for action in range(scores.shape[1]):
            shift = (usage[part, action] * strides).sum()
            for cell in range(shift, count):
                total = before[cell - shift] + scores[part, action]
                for resource in range(1, len(amounts)):
                    if left[cell, resource] < usage[part, action, resource]:
                        total = -np.inf
                if total > totals[cell]:
                    totals[cell], picks[part, cell] = total, action
    cell = count - 1
    for part in range(len(scores) - 1, -1, -1):
        choices[part] = picks[part, cell]
        cell -= (usage[part, choices[part]] * strides).sum()
