"""From a finite model to its optimal policy, and the proved optimum from its start."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from falp.agents.core.fit import Measures
from falp.agents.exact.average import average_optimum
from falp.agents.exact.finite import (
    Enumeration,
    Limit,
    TooLarge,
    TransitionTable,
    own_table,
    require_finite,
)
from falp.agents.exact.policy_iteration import Gain, Optimum, optimum
from falp.agents.policies.table import TablePolicy
from falp.envs.core import Array, Problem
from falp.envs.core.model import is_falps_own
from falp.envs.core.starts import Starts

# A problem at this limit takes about 5 GB and two minutes.
LIMIT = Limit(transitions=5e8, states=5_000_000, layers=100_000)
# This many transitions may be spent on states that cannot be reached, however few can.
_SPARE_TRANSITIONS = 2e7

Solved = tuple[TransitionTable, Optimum]


class ExactSolution(NamedTuple):
    policy: TablePolicy
    starts: Starts
    # These say where the starts are among the policy's states.
    start_numbers: Array
    # Each of the policy's states has a proved upper limit on its value.
    ceilings: Array
    whole_space: bool
    violation: float
    iterations: int
    # This is False if the ceilings rest on a user's `promising`.
    proved: bool
    gain: Gain | None = None

    @property
    def measures(self) -> Measures:
        if self.gain is not None:
            return self._measures_of(self.gain)
        numbers, weights = self.start_numbers, self.starts.weights
        values = self.policy.values[numbers]
        measures = Measures(objective=float(weights @ values), violation=self.violation)
        if self.proved:
            measures["error"] = float(weights @ (self.ceilings[numbers] - values))
        return measures

    def _measures_of(self, gain: Gain) -> Measures:
        measures = Measures(objective=(gain.low + gain.high) / 2, violation=self.violation)
        # If episodes start again, the gain rests on the starts' chances, which may be estimates.
        if self.proved and not (gain.restarts and self.starts.draws):
            measures["error"] = gain.high - gain.low
        return measures


def affordable(problem: Problem) -> Limit:
    """What is worth solving unasked: about as much work as an approximate fit."""
    if not problem.batched:
        return Limit(transitions=5e5, states=50_000, layers=2000)
    # Continuous states seldom repeat, so little is spent on finding out whether they do.
    states = 2_000_000 if problem.state_rows.integer else 300_000
    # A step of a coupled model is one step of each of its parts.
    parts = len(getattr(problem.model, "parts", ())) if is_falps_own(problem.model) else 0
    return Limit(transitions=2e8 / max(parts, 1), states=states, layers=2000)


def solve_finite(
    problem: Problem,
    rng: np.random.Generator,
    limit: Limit = LIMIT,
    pruned: bool = True,
    only_reachable: bool = False,
    average: bool = False,
) -> ExactSolution:
    """Solve for the reachable states and, if that costs little more, for all the others.

    With `average`, the goal is the long-run mean reward of a period, whatever the discount.
    """
    hinted = require_finite(problem).promising and pruned and not is_falps_own(problem.model)
    # Nothing can check the hint, so it is used only if the problem needs it.
    if hinted:
        with suppress(TooLarge):
            lower = min(limit, affordable(problem))
            return solve_finite(problem, rng, lower, pruned=False, average=average)
    starts = problem.starts(rng)
    numbers = (starts.states[:, 0] - problem.state_rows.low[0]).astype(int)

    def solved(table: TransitionTable) -> Solved:
        return table, average_optimum(table, numbers, starts.weights) if average else optimum(table)

    if (table := own_table(problem, numbers[0])) is not None:
        table, best = solved(table)
    else:
        search = Enumeration(problem, starts.states, limit, pruned)
        starts = _renumbered(starts, search.index.find(starts.states))
        numbers = np.arange(len(starts.states))
        search.reachable()
        whole = None if only_reachable else _whole_space(search, solved)
        table, best = whole or solved(search.table(search.reached))
    gain = None if best.gain is None else (best.gain.low + best.gain.high) / 2
    policy = TablePolicy(problem, table.states, best.values, best.choices, table.actions, gain)
    figures = table.whole_space, best.violation, best.iterations
    return ExactSolution(policy, starts, numbers, best.ceilings, *figures, not hinted, best.gain)


def _whole_space(search: Enumeration, solved: Callable[[TransitionTable], Solved]) -> Solved | None:
    problem = search.problem
    width = len(search.actions) * search.mean_cases
    spare = _SPARE_TRANSITIONS if problem.batched else _SPARE_TRANSITIONS / 100
    most = min(search.most, max(4 * search.done, spare / width))
    if problem.state_rows.whole_count > most or not search.on_whole_numbers:
        return None
    try:
        search.whole_space()
        return solved(search.table())
    except (ValueError, LookupError, ArithmeticError, AssertionError):
        # A model need not make sense at states that cannot be reached.
        return None


def _renumbered(starts: Starts, numbers: Array) -> Starts:
    """Starts that share an observation become one."""
    first = np.unique(numbers, return_index=True)[1]
    return Starts(starts.states[first], np.bincount(numbers, starts.weights), starts.draws)
