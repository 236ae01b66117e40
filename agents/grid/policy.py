"""The policy of a solved grid: a lookahead on its interpolated values, over finer actions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falp.agents.core.fit import Behaviour
from falp.agents.core.state_index import remembered
from falp.agents.grid.lattice import Lattice
from falp.agents.policies.bellman import Bellman, backup
from falp.agents.policies.search import candidate_actions
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Expectation, Problem, within_limits
from falp.utils.numerics import in_chunks

# With at most this many actions in all, the lookahead scores each of them.
_ALL_TRIED = 12
# The search ends at a sixteenth of the distance between the grid's actions.
_HALVINGS = 4
_USUAL_OUTCOMES = 16
_STATES_AT_ONCE = 2048


@saved("grid-policy")
@dataclass(frozen=True, eq=False)
class GridPolicy:
    """The search starts from the best actions of the nodes around a state, and their mean.

    Beyond a narrowed lattice, the `wider` policy gives the value's slope, and a start.
    """

    problem: Problem
    lattice: Lattice
    values: Array
    node_actions: Array
    # For each action entry, this is the widest gap between the grid's actions.
    strides: Array
    # These rows and their `chances` stand in for the expectation.
    noise: Array
    chances: Array
    wider: "GridPolicy | None" = None

    def value(self, states: Array) -> Array:
        values = self.lattice.interpolated(self.values, states)
        return (
            values
            if self.wider is None
            else values + self.wider.change_beyond(self.lattice, states)
        )

    def change_beyond(self, lattice: Lattice, states: Array) -> Array:
        """How much more each state is worth than the nearest point of a narrower lattice."""
        changes = np.zeros(len(states))
        if len(beyond := lattice.beyond(states)):
            changes[beyond] = self.value(states[beyond]) - self.value(
                states[beyond].clip(*lattice.edges)
            )
        return changes

    @property
    def actions(self) -> Array:
        return candidate_actions(self.problem)

    def scores(self, states: Array) -> Array:
        return Bellman(self.problem, self.value, self.actions, self._over).scores(states)

    def decide(self, states: Array) -> Array:
        return self._decide(states)

    def guess(self, states: Array) -> Array:
        """The action of the nearest node, which takes no lookahead."""
        nodes, weights = self.lattice.corners(states)
        actions = self.node_actions[nodes[np.arange(len(states)), weights.argmax(axis=1)]]
        if self.wider is not None and len(beyond := self.lattice.beyond(states)):
            actions[beyond] = self.wider.guess(states[beyond])
        return within_limits(self.problem, states, actions)

    def backups(self, states: Array, actions: Array) -> Array:
        """The mean reward of each pair, plus the discounted mean value after it."""
        return backup(self.problem, self.value, states, actions, self._over)

    @cached_property
    def _over(self) -> Expectation:
        return expectation(self.problem, self.noise, self.chances)

    @cached_property
    def _decide(self) -> Behaviour:
        return remembered(self._searched, self.problem)

    @cached_property
    def _search_strides(self) -> list[Array]:
        strides = self.strides / 2.0 ** np.arange(1, _HALVINGS + 1)[:, None]
        if self.problem.action_rows.integer:
            return list(np.unique(np.ceil(strides), axis=0)[::-1])
        return list(strides)

    def _searched(self, states: Array) -> Array:
        if len(states) > _STATES_AT_ONCE:
            return in_chunks(self._searched, _STATES_AT_ONCE, states)
        rows = self.problem.action_rows
        if rows.count <= _ALL_TRIED:
            return self._best(states, np.tile(rows.whole_numbers(), (len(states), 1, 1)))[0]
        nodes, weights = self.lattice.corners(states)
        around = self.node_actions[nodes[:, : (weights > 0).sum(axis=1).max(initial=0) + 1]]
        mean = np.einsum("ij,ijk->ik", weights[:, : around.shape[1]], around)
        starts = np.concatenate([around, mean[:, None]], axis=1)
        if self.wider is not None and len(beyond := self.lattice.beyond(states)):
            starts[beyond, -1] = self.wider.decide(states[beyond])
        actions, scores = self._best(states, starts)
        for stride in self._search_strides:
            moves = np.vstack([np.diag(stride), -np.diag(stride)])
            moved, moved_scores = self._best(states, actions[:, None] + moves)
            better = moved_scores > scores
            actions[better], scores[better] = moved[better], moved_scores[better]
        return actions

    def _best(self, states: Array, wanted: Array) -> tuple[Array, Array]:
        """The best of each state's row of `wanted` actions, made allowed, and its score."""
        rows, (count, tries, size) = self.problem.action_rows, wanted.shape
        repeated = np.repeat(states, tries, axis=0)
        actions = within_limits(self.problem, repeated, rows.nearest(wanted.reshape(-1, size)))
        scores = self.backups(repeated, actions)
        best = np.arange(count) * tries + scores.reshape(count, tries).argmax(axis=1)
        return actions[best], scores[best]


def expectation(problem: Problem, noise: Array, chances: Array) -> Expectation:
    """A table or a learned model lists its own outcomes. Any other is stepped under this noise."""
    return problem.own_expectation or Expectation.over(problem.step, (noise, chances))


def actions_per_decision(problem: Problem) -> int:
    """Estimate how many actions a grid's lookahead scores in one decision."""
    rows = problem.action_rows
    searched = problem.state_rows.size + 2 + 2 * rows.size * _HALVINGS
    return int(rows.count if rows.count <= _ALL_TRIED else searched)


def steps_per_decision(problem: Problem) -> int:
    """Estimate how many rows a grid's lookahead passes to `step` in one decision."""
    outcomes = problem.expectation.size if problem.finite else _USUAL_OUTCOMES
    return outcomes * actions_per_decision(problem)
