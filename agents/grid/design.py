"""Where a grid's nodes, actions and noise go, for a given number of calls of `step`.

The table has a row for each node, action and outcome, and their product must keep to a budget. All
three start from the least that is of any use, and grow together until the budget is spent.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from falp.agents.grid.lattice import Lattice
from falp.agents.simulation.rollouts import fresh_noise, rollout
from falp.envs.core import Array, Problem, SpaceRows, random_actions
from falp.envs.core.noise import NoiseCases
from falp.envs.core.problem import wrote

# To find the region, this many random walks take this many steps, and this many states are sampled.
_WALKS = 50
_WALK_STEPS = 40
_SAMPLED = 2000
# Whole numbers with no more values than this may have no order, so each gets a node.
_LABELS = 8
# The same goes for this many actions, which cost less than nodes do.
_LISTED_ACTIONS = 64
# These are the least and the most for an entry of the state, an entry of the action, and the noise.
_NODES = (5, 5000)
_LEVELS = (5, 65)
_OUTCOMES = (8, 64)
# The histogram that places nodes where a policy goes has at most this many bins.
_BINS = 20
# This share of a policy's visits may lie beyond a narrowed grid, on each side.
_TAIL = 0.002
# The grid then reaches further, by this share of its range.
_MARGIN = 0.1


class Span(NamedTuple):
    """The values that a grid covers, for one entry of the state or of the action."""

    low: float
    high: float
    whole: bool
    # If this is False, values in between mean nothing, and each needs a node of its own.
    ordered: bool
    # Nodes are denser where more of these values lie.
    sample: Array | None = None

    @property
    def values(self) -> float:
        return self.high - self.low + 1 if self.whole or self.low == self.high else math.inf

    def nodes(self, count: int) -> Array:
        if count >= self.values:
            return self.low + np.arange(count, dtype=float)
        nodes = np.linspace(self.low, self.high, count)
        if self.sample is not None:
            # Half of the nodes are spread evenly, and half as a histogram of the sample is.
            counts, edges = np.histogram(self.sample, min(count - 1, _BINS), (self.low, self.high))
            shares = np.append(0, np.cumsum(counts + max(counts.mean(), 1)))
            nodes = np.interp(np.linspace(0, shares[-1], count), shares, edges)
        return np.unique(np.rint(nodes) if self.whole else nodes)

    def around(self, visits: Array, room: float = 0.0) -> "Span":
        """The part that these visits mostly keep to, with at least this much `room` beside them."""
        low, high = np.quantile(visits, [_TAIL, 1 - _TAIL])
        margin = max(_MARGIN * (high - low), room, self.whole)
        # A policy may go beyond the states that the trials found, and the grid then follows it.
        low = max(low - margin, min(self.low, low))
        high = min(high + margin, max(self.high, high))
        if self.whole:
            low = math.floor(low)
            high = math.ceil(high)
        narrows = self.ordered and low < high
        return self._replace(low=low, high=high, sample=visits) if narrows else self


class Design(NamedTuple):
    lattice: Lattice
    actions: Lattice
    noise: NoiseCases


@dataclass(frozen=True, eq=False)
class Region:
    """The states and actions that a grid is to cover."""

    problem: Problem
    states: list[Span]
    actions: list[Span]

    @classmethod
    def of(cls, problem: Problem, rng: np.random.Generator) -> Self:
        """Cover all that can be reached. Random steps show which entries are whole or clocks."""
        starts = problem.model.initial_states(_WALKS if problem.batched else _WALKS // 5, rng)
        noise = fresh_noise(problem, rng)
        path = rollout(
            problem, lambda s: random_actions(problem, s, rng), starts, noise, _WALK_STEPS
        )
        moves = [
            (step.states[~step.terminated], step.successors[~step.terminated]) for step in path
        ]
        before, after = map(np.concatenate, zip(*moves, strict=True))
        walked = np.vstack([starts, after])
        spread = problem.model.sample_states(_SAMPLED, rng) if problem.can_sample_states else walked
        states = []
        for entry, (low, high) in enumerate(
            _limits(problem.state_rows, np.vstack([walked, spread]))
        ):
            if whole := bool((walked[:, entry] % 1 == 0).all()) and len(after) > 0:
                low = math.ceil(low)
                high = math.floor(high)
            labels = whole and (
                high - low < _LABELS or _is_a_clock(before[:, entry], after[:, entry])
            )
            states.append(Span(low, high, whole, not labels))
        if problem.horizon is not None:
            states[-1] = Span(0, problem.horizon - 1, True, False)
        rows = problem.action_rows
        ordered = rows.count > _LISTED_ACTIONS
        actions = [
            Span(*edges, rows.integer, ordered) for edges in zip(rows.low, rows.high, strict=True)
        ]
        return cls(problem, states, actions)

    def around(self, visits: Array, actions: Array, strides: Array) -> "Region":
        """Narrow the region to a policy's states and actions, whose spacing is `strides`."""
        return Region(
            self.problem,
            list(map(Span.around, self.states, visits.T)),
            list(map(Span.around, self.actions, actions.T, strides)),
        )

    def share_of(self, wider: "Region") -> float:
        """The least share of the wider region's range that this one has, over all entries."""
        pairs = zip(self.states + self.actions, wider.states + wider.actions, strict=True)
        return min((a.high - a.low) / (b.high - b.low) if b.low < b.high else 1.0 for a, b in pairs)

    @property
    def least_rows(self) -> float:
        """The rows of the coarsest grid that is of any use."""
        return self._rows(1.0, 0)

    def design(self, rows: float, level: int) -> Design:
        """The finest grid with at most this many rows, after `level` refinements."""
        fineness = 1.0
        while fineness < _NODES[1] and self._rows(1.02 * fineness, level) <= rows:
            fineness *= 1.02
        nodes, levels, outcomes = self._counts(fineness, level)
        return Design(
            Lattice(list(map(Span.nodes, self.states, nodes))),
            Lattice(list(map(Span.nodes, self.actions, levels))),
            _quadrature(self.problem, outcomes),
        )

    def _counts(self, fineness: float, level: int) -> tuple[list[int], list[int], int]:
        """Nodes for each state entry, levels for each action entry, and outcomes.

        The last two grow more slowly, since the lookahead refines the action, and errors in an
        expectation are much alike for all actions.
        """

        def count(span: Span, limits: tuple[int, int], factor: float) -> int:
            wanted = min(limits[0] * factor, limits[1]) if span.ordered else math.inf
            return int(min(wanted, span.values))

        nodes = [count(span, _NODES, fineness) for span in self.states]
        slower = fineness ** (0.8 / len(self.actions))
        levels = [count(span, _LEVELS, slower) for span in self.actions]
        # Two grids on the same few outcomes would agree on the same error, so later ones get more.
        doublings = max(int(0.7 * math.log2(fineness)), level - 1)
        return nodes, levels, min(_OUTCOMES[0] * 2**doublings, _OUTCOMES[1])

    def _rows(self, fineness: float, level: int) -> float:
        nodes, levels, outcomes = self._counts(fineness, level)
        if self.problem.own_expectation or self.problem.listed_noise:
            outcomes = self.problem.expectation.size
        return math.prod(map(float, nodes + levels)) * outcomes


def _limits(rows: SpaceRows, states: Array) -> Array:
    """Each entry's range in these states, or the space's own limit if they come near that."""
    low, high = states.min(axis=0), states.max(axis=0)
    near = 0.02 * (high - low)
    low = np.where(low - rows.low <= near, rows.low, low)
    return np.column_stack([low, np.where(rows.high - high <= near, rows.high, high)])


def _is_a_clock(before: Array, after: Array) -> bool:
    """Whether each value always leads to the same other one, as the hour of the day does."""
    moves = np.unique(np.column_stack([before, after]), axis=0)
    return len(moves) == len(np.unique(before)) < len(before) / 2 and bool((before != after).all())


def _quadrature(problem: Problem, count: int) -> NoiseCases:
    """One continuous noise gets strata that are narrowest in its tails, where rare events lie."""
    if problem.listed_noise is not None:
        return problem.quadrature
    rows, chances = problem.model.quadrature(count)
    sampled = len(rows) == count and not np.ptp(chances)
    if problem.noise_dim != 1 or not sampled or wrote(problem.model, "quadrature"):
        return rows, chances
    edges = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
    return problem.noise((edges[1:, None] + edges[:-1, None]) / 2), np.diff(edges)
