"""The tables of all the distinct parts, stacked as one, so that one sweep solves them all."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse

from falp.agents.core.state_index import StateIndex
from falp.agents.exact.finite import END, Enumeration, TooLarge, TransitionTable
from falp.agents.exact.solve import affordable
from falp.envs.core import Array, Problem, SpaceRows, describe
from falp.envs.core.actions import action_masks
from falp.envs.core.starts import Starts

# A part whose starts are random and not listed gets this many draws of them.
_START_DRAWS = 20_000
# Up to this many transitions, a part's whole space is listed without a search.
_SMALL_SPACE = 100_000
# This many transitions of a part are tried again, to see whether it was edited.
_PROBED = 4096


class Part(NamedTuple):
    """One distinct part. `usage` has a row for each action and a column for each resource."""

    problem: Problem
    usage: Array
    table: TransitionTable
    starts: Starts
    # These are the numbers of `starts` in `table`.
    first_states: Array
    ends_early: bool
    # This is a digest of how the model behaved when it was listed.
    response: bytes

    @classmethod
    def of(cls, problem: Problem, usage: Array) -> "Part":
        rows = problem.action_rows
        if not rows.integer or rows.size > 1:
            raise ValueError(
                f"it must have one discrete action, not {rows.space}. For inventory, pass "
                "integer_orders=True"
            )
        if problem.finite is None:
            raise ValueError("it is not finite, because its noise is not listed. Add noise_cases")
        starts = problem.starts(np.random.default_rng(0), _START_DRAWS)
        table, index = _tabulated(problem, starts.states)
        idle = np.isfinite(table.rewards[:, ~usage.any(axis=1)]).any(axis=1)
        if not idle.all():
            raise ValueError(
                f"no action that uses nothing is allowed in its state {table.states[idle.argmin()]}"
                ". Give it one in every state, so that the capacity can always be kept to"
            )
        response = _response(problem, table, starts)
        first = index.find(starts.states)
        return cls(problem, usage, table, starts, first, _ends_early(table), response)

    @property
    def content(self) -> bytes:
        """A digest that is equal for parts with the same solution, whichever objects they are."""
        table = self.table
        rows = self.problem.state_rows
        moves = table.rewards, table.offsets, table.targets, table.chances
        starts = self.first_states, self.starts.weights, np.array(self.starts.draws or 0)
        space = rows.nearest(table.states), rows.low, rows.high
        return _digest([self.usage, *moves, *starts, *space])

    def was_edited(self) -> bool:
        """Whether its model now behaves otherwise than when it was listed."""
        problem = describe(self.problem.model)
        if _outline(problem) != _outline(self.problem):
            return True
        return _response(problem, self.table, self.starts) != self.response


def _outline(problem: Problem) -> tuple[object, ...]:
    rows = problem.state_rows, problem.action_rows
    edges = [edge.tobytes() for each in rows for edge in (each.low, each.high)]
    return problem.discount, problem.horizon, problem.noise_dim, *edges


def _response(problem: Problem, table: TransitionTable, starts: Starts) -> bytes:
    """A digest of the starts, and of what follows all of the table's states or an even sample."""
    if problem.finite is None:
        return b""
    expectation = problem.finite.expectation
    stride = 1 + table.rewards.size * expectation.size // _PROBED
    states = table.states[::stride]
    masks = action_masks(problem, states, table.actions)
    rows, columns = np.nonzero(masks)
    arrays = [masks, *expectation.outcomes(states[rows], table.actions[columns])]
    if problem.listed_starts is not None:
        arrays += problem.listed_starts[:2]
    # Random starts need not repeat, so only a fixed one is included.
    elif starts.draws is None:
        arrays.append(np.asarray(problem.model.initial_states(1, np.random.default_rng(0))))
    return _digest(arrays)


def _digest(arrays: Iterable[Array]) -> bytes:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(array.tobytes())
    return digest.digest()


def _tabulated(problem: Problem, starts: Array) -> tuple[TransitionTable, StateIndex]:
    """List the whole space if that is small and sound. A part that ends keeps to live states."""
    search = Enumeration(problem, starts, affordable(problem), pruned=False)
    if problem.state_rows.count * len(search.actions) * search.mean_cases <= _SMALL_SPACE:
        with suppress(ValueError, LookupError, ArithmeticError, AssertionError):
            search.whole_space()
            if not _ends_early(table := search.table()):
                return table, search.index
        search = Enumeration(problem, starts, affordable(problem), pruned=False)
    try:
        search.reachable()
    except TooLarge as error:
        raise ValueError(f"it is not finite, or too large. Limit its states. ({error})") from None
    return search.table(), search.index


def _ends_early(table: TransitionTable) -> bool:
    pairs = table.offsets.searchsorted(np.flatnonzero(table.targets == END), "right") - 1
    dates = table.states[pairs // len(table.actions), -1]
    horizon = table.problem.horizon
    return len(pairs) > 0 and (horizon is None or bool((dates < horizon - 1).any()))


class Stack:
    """The tables of all the distinct parts, one after another.

    A state's key is the number of its distinct part, its own entries, and any date.
    """

    def __init__(self, parts: list[Part]) -> None:
        sizes = [len(part.table.states) for part in parts]
        self.first = np.cumsum([0, *sizes])
        self.owners = np.repeat(np.arange(len(parts)), sizes)
        width = max(len(part.usage) for part in parts)
        dated = parts[0].problem.horizon is not None
        entries = max(part.table.states.shape[1] for part in parts)
        self.keys = np.zeros((sum(sizes), 1 + entries))
        self.rewards = np.full((sum(sizes), width), -np.inf)
        self.keys[:, 0] = self.owners
        self.usage = np.zeros((len(parts), width, parts[0].usage.shape[1]))
        counts = np.zeros(self.rewards.shape, dtype=int)
        targets = []
        chances = []
        for number, part in enumerate(parts):
            table = part.table
            own = slice(self.first[number], self.first[number + 1])
            states = part.problem.state_rows.nearest(table.states)
            actions = len(table.actions)
            self.keys[own, 1 : 1 + states.shape[1] - dated] = states[:, : states.shape[1] - dated]
            self.keys[own, entries + 1 - dated :] = states[:, states.shape[1] - dated :]
            self.rewards[own, :actions] = table.rewards
            self.usage[number, :actions] = part.usage
            moves = table.moves(np.arange(table.rewards.size))
            # Many cases of a pair often lead to one state.
            moves.sum_duplicates()
            counts[own, :actions] = np.diff(moves.indptr).reshape(-1, actions)
            targets.append((moves.indices + own.start).astype(np.int32))
            chances.append(moves.data)
        self.most_cases = np.maximum.reduceat(counts.max(axis=1), self.first[:-1])
        offsets = np.append(0, np.cumsum(counts))
        self._cases = offsets, np.concatenate(targets), np.concatenate(chances)
        # It has a row for each pair of a row and an action, and the chance of each next row.
        self.moves = sparse.csr_array(self._cases[::-1], shape=(counts.size, len(counts)))
        self.index = key_index(self.keys)

    def table(self, problem: Problem, rewards: Array) -> TransitionTable:
        """Return the stack as one table. `problem` gives the discount and the horizon."""
        actions = np.arange(self.rewards.shape[1])[:, None]
        return TransitionTable(problem, self.keys, actions, rewards, *self._cases)


def key_index(keys: Array) -> StateIndex:
    space = SpaceRows(spaces.Box(-np.inf, np.inf, keys.shape[1:], np.float64), "key")
    index = StateIndex(space, rounded=False)
    index.add(keys)
    return index
