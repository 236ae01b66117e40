"""Policy iteration, and a proof of how near its answer is.

Write T for the Bellman operator. Any U with U >= TU lies above the optimal values. With a discount,
the answer V plus its largest residual times the effective horizon is such a U. That is too coarse
if values differ greatly in size, or if nothing is discounted. Then U is found by solving the
problem again with a tiny bonus on each reward, and checking the inequality. With no discount, the
optimum is that of the policies that end, or that come to rest and earn nothing from then on.

Here (TV)(s) = max_a r(s, a) + discount * E V(s'), and the residual is TV - V. The extra sweeps
between linear solves are those of modified policy iteration. See Puterman, "Markov Decision
Processes" (1994), chapters 6 and 7.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from falp.agents.exact.finite import TransitionTable
from falp.envs.core import Array
from falp.utils import deadline, progress
from falp.utils.compiler import compiled
from falp.utils.machine import shared
from falp.utils.numerics import SolverError

_MAX_ITERATIONS = 1000
# Extra sweeps may cover this many transitions between two linear solves.
_CHEAP_SWEEPS = 2e7
# Most problems need no more iterations than this, and extra sweeps would only slow them.
_QUICK_ITERATIONS = 8
# This share of a value is allowed for the rounding error of its residual.
_ROUNDING = 1e-15
# Actions whose scores differ by less than this share count as tied.
_TIED = 1e-9
# The simple proof will do if its error is below this share of the value at the start.
_ERROR_TOLERANCE = 1e-7
# Up to this many states, a policy's values come from a sparse LU factorisation.
_DIRECT_STATES = 2000
# Beyond this many states, a factorisation may fill the memory even as a last resort.
_FALLBACK_STATES = 200_000
# A thread is given this many states at once.
_BLOCK = 65_536
# A table with at most this many transitions fits in the processor's cache.
_CACHED = 1_000_000
# A linear solve is refined at most this many times.
_ROUNDS = 8
# For an inexact answer, either iterative method makes this many steps.
_ROUGH_STEPS = 60
# A residual below this share of its row's terms counts as zero.
_PRECISION = 2e-14
# This is the choice of earning nothing for ever, where some action keeps that possible.
REST = -1
# A gain below this share of the numbers that make it up is rounding.
TIE = 1e-13


class Gain(NamedTuple):
    """Proved limits on the long-run mean reward of a period."""

    # The policy earns at least this from the starts, and no policy earns more than `high`.
    low: float
    high: float
    # No policy earns more than this from any state of the table.
    highest: float
    # This says whether an episode can end. It then starts again, so the starts' chances matter.
    restarts: bool


class Optimum(NamedTuple):
    values: Array
    # These are the actions of an optimal policy.
    choices: Array
    # These are proved to lie above the optimal values, by more than `values` can err.
    ceilings: Array
    # This is the largest Bellman residual of `values`.
    violation: float
    iterations: int
    # For the average reward, `values` are relative ones, and these limits replace the `ceilings`.
    gain: Gain | None = None


def optimum(table: TransitionTable) -> Optimum:
    episodic = table.problem.effective_horizon == np.inf
    idle = _lasting(table, table.rewards == 0) if episodic else np.zeros(table.rewards.shape, bool)
    choices = _ending_policy(table, idle) if episodic else table.rewards.argmax(axis=1)
    values, iterations = improve(table, choices, np.zeros(len(choices)))
    residuals = np.abs(_backups(table, values, choices) - values)
    ceilings = _ceilings(table, values, choices.copy(), residuals, idle)
    choices = np.where(choices == REST, idle.argmax(axis=1), choices)
    return Optimum(values, choices, ceilings, float(residuals.max()), iterations)


def improve(
    table: TransitionTable, choices: Array, values: Array, tolerance: float = 0.0
) -> tuple[Array, int]:
    """Improve `choices` in place until no state gains, and return their values.

    With a `tolerance`, it may stop once the values' differences are within about that share of
    their range, which is all that a lookahead needs.
    """
    problem = table.problem
    values = values.copy()
    arrays = table.rewards, table.offsets, table.targets, table.chances, float(problem.discount)
    # With the latest dates first, one sweep is exact.
    if problem.horizon is not None:
        order = np.argsort(-table.states[:, -1], kind="stable")
        sweep(*arrays, order, values, values, choices)
        return values, 1
    forwards = np.arange(len(values))
    backwards = forwards[::-1].copy()
    sweeps = int(np.clip(_CHEAP_SWEEPS / table.targets.size, 1, 30))
    inexact = problem.discount < 1
    for iteration in range(1, _MAX_ITERATIONS + 1):
        deadline.check()
        if problem.discount == 1:
            _refuse_endless_gains(table, choices)
        values = chain_sums(*chain(table, choices), values, inexact, table.first)
        improved = values.copy()
        # Values travel from far states to the start, so a backward sweep gains more on a slowly
        # mixing chain. But a table that outgrows the cache is read twice as fast forwards.
        quick = iteration <= _QUICK_ITERATIONS
        order = forwards if quick and table.targets.size > _CACHED else backwards
        switches = sweep(*arrays, order, improved, improved, choices)
        if tolerance and (
            np.abs(improved - values).max() * problem.effective_horizon
            <= tolerance * np.ptp(values)
        ):
            return improved, iteration
        if not switches:
            if not inexact:
                break
            inexact = tolerance > 0
            continue
        for _ in range(0 if quick else sweeps - 1):
            sweep(*arrays, order, improved, improved, choices)
        values = improved
        inexact = inexact and (iteration < 30 or tolerance > 0)
        progress.advance(0.5 / iteration**2)
    return values, iteration


def _backups(table: TransitionTable, values: Array, choices: Array) -> Array:
    backups, order = np.empty(len(values)), np.arange(len(values))
    arrays = (
        table.rewards,
        table.offsets,
        table.targets,
        table.chances,
        float(table.problem.discount),
    )
    sweep(*arrays, order, values, backups, choices.copy())
    return backups


def _ceilings(
    table: TransitionTable, values: Array, choices: Array, residuals: Array, idle: Array
) -> Array:
    rewards = np.where(choices == REST, 0.0, table.rewards[np.arange(len(choices)), choices])
    sizes = np.abs(values) + np.abs(rewards) + (start := abs(values[table.first]))
    if math.isfinite(horizon := table.problem.effective_horizon):
        shift = (residuals + _ROUNDING * sizes).max() * horizon
        if shift <= _ERROR_TOLERANCE * start:
            return values + shift
    # Around a cycle that earns nothing on balance, a bonus would add up without end. Such pairs
    # hold with equality anyway.
    cycling = (
        idle if math.isfinite(horizon) else idle | _lasting(table, _tied(table, values, sizes))
    )
    for share in (1e-12, 1e-10, 1e-8, 1e-6):
        bonus = (share * sizes + 2 * residuals)[:, None] * ~cycling
        raised, _ = improve(replace(table, rewards=table.rewards + bonus), choices, values)
        if (_backups(table, raised, choices) <= raised + 2 * TIE * (sizes + np.abs(raised))).all():
            return np.maximum(raised, values)
    raise SolverError("Policy iteration could not prove its answer; rescale the largest rewards")


def _tied(table: TransitionTable, values: Array, sizes: Array) -> Array:
    """The pairs that are as good as their state's best, with no discount."""
    ahead = [
        table.moves(np.arange(len(values)) * len(table.actions) + action) @ values
        for action in range(len(table.actions))
    ]
    return table.rewards + np.column_stack(ahead) >= (values - _TIED * sizes)[:, None]


def _lasting(table: TransitionTable, candidates: Array) -> Array:
    """Those of the `candidates` pairs among which a policy can stay for ever."""
    kept = candidates.copy()
    pairs = np.flatnonzero(candidates)
    moves = table.moves(pairs)
    # Only a case that terminates is listed with no chance.
    ends = 1.0 * (moves.data == 0)
    ending = sparse.csr_array((ends, moves.indices, moves.indptr), moves.shape).sum(axis=1) > 0
    while True:
        stays = kept.flat[pairs] & ~ending & (moves @ ~kept.any(axis=1) == 0)
        if np.array_equal(stays, kept.flat[pairs]):
            return kept
        kept.flat[pairs] = stays


def _ending_policy(table: TransitionTable, idle: Array) -> Array:
    """A first policy under which every state ends or comes to rest, so that its values exist."""
    ending = np.asarray(idle.any(axis=1))
    choices = np.full(len(idle), REST)
    spread_ending(table.rewards, table.offsets, table.targets, table.chances, ending, choices, True)
    if not ending.all():
        raise ValueError(
            f"discount is 1, but no policy ends an episode from the state "
            f"{table.states[~ending][0]}. Use a discount below 1."
        )
    return choices


def _refuse_endless_gains(table: TransitionTable, choices: Array) -> None:
    ending = choices == REST
    spread_ending(
        table.rewards, table.offsets, table.targets, table.chances, ending, choices, False
    )
    if not ending.all():
        raise ValueError(
            f"discount is 1, but a policy can go on earning for ever from the state "
            f"{table.states[~ending][0]}, so there is no optimum. Use a discount below 1."
        )


def chain_sums(
    moves: sparse.csr_array, rewards: Array, guess: Array, inexact: bool = False, first: int = 0
) -> Array:
    """Solve x = rewards + moves @ x from `guess`, each row to the precision of its own terms.

    A row is never made more precise than the `first` one. An `inexact` answer only cuts the error
    tenfold, which is enough while the policy changes.
    """
    from scipy.sparse import linalg

    count = len(rewards)
    values = guess.copy()

    def system_times(vector: Array) -> Array:
        result = np.empty(count)
        arrays = moves.indptr, moves.indices, moves.data, vector, result
        shared(lambda start: _system_rows(*arrays, start), range(0, count, _BLOCK))
        return result

    system = linalg.LinearOperator((count, count), system_times, dtype=float)
    direct = count <= _DIRECT_STATES or moves.nnz <= count
    factors = _factorised(moves) if direct else None
    for _ in range(_ROUNDS):
        residuals = rewards - system_times(values)
        sizes = np.abs(rewards) + moves @ np.abs(values) + abs(values[first])
        # Rounding in the largest values must not drown what the small ones still lack.
        residuals[np.abs(residuals) <= _PRECISION * np.minimum(sizes, 1e300)] = 0.0
        if not (unit := np.abs(residuals).max()):
            break
        residuals /= unit
        if factors is None:
            share = 0.1 if inexact else 1e-8
            change, failed = linalg.bicgstab(
                system, residuals, rtol=share, maxiter=_ROUGH_STEPS if inexact else 1000
            )
            if failed and inexact:
                # Plain iteration is slower, but cannot break down.
                change = residuals.copy()
                for _ in range(_ROUGH_STEPS):
                    change += residuals - system_times(change)
            elif failed and count <= _FALLBACK_STATES:
                factors = _factorised(moves)
            elif failed:
                change, _ = linalg.lgmres(system, residuals, rtol=share, maxiter=50)
        values += unit * (change if factors is None else factors(residuals))
        if inexact:
            break
    return values


def chain(table: TransitionTable, choices: Array) -> tuple[sparse.csr_array, Array]:
    """The discounted transition matrix and the rewards. A state at rest has neither."""
    active = choices != REST
    pairs = np.arange(len(choices)) * len(table.actions) + choices * active
    moves = table.moves(pairs)
    moves.data *= table.problem.discount
    if not active.all():
        moves.data *= np.repeat(active, np.diff(moves.indptr))
    return moves, np.where(active, table.rewards.flat[pairs], 0.0)


def _factorised(moves: sparse.csr_array) -> Callable[[Array], Array]:
    from scipy.sparse.linalg import splu

    # The matrix is diagonally dominant, and pivots on the diagonal keep scales apart.
    system = sparse.csc_array(sparse.eye_array(moves.shape[0]) - moves)
    return splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve


@compiled
def _system_rows(
    edges: Array, columns: Array, entries: Array, vector: Array, result: Array, start: int
) -> None:
    """One block of the rows of `vector - moves @ vector`."""
    for row in range(start, min(start + _BLOCK, len(result))):
        total = 0.0
        for place in range(np.uint64(edges[row]), np.uint64(edges[row + 1])):
            total += entries[place] * vector[np.uint64(columns[place])]
        result[row] = vector[row] - total


@compiled
def sweep(
    rewards: Array,
    offsets: Array,
    targets: Array,
    chances: Array,
    discount: float,
    order: Array,
    values: Array,
    backups: Array,
    choices: Array,
) -> int:
    """Write each state's best backup, and switch its choice if that is strictly better.

    `backups` may be `values` itself, as in Gauss-Seidel. It returns the number of switches.
    """
    switches = 0
    alike = int(chances.size != targets.size)
    for state in order:
        held = choices[state]
        best = held
        top = -np.inf
        top_size = 0.0
        current = 0.0
        for action in range(rewards.shape[1]):
            reward = rewards[state, action]
            if reward == -np.inf:
                continue
            total = size = 0.0
            pair = state * rewards.shape[1] + action
            # With signed indices, Numba spends a third of the time testing for negative ones.
            skipped = np.uint64(alike * offsets[pair])
            for case in range(np.uint64(offsets[pair]), np.uint64(offsets[pair + 1])):
                target = targets[case]
                if target >= 0:
                    term = chances[np.uint64(case) - skipped] * values[np.uint64(target)]
                    total += term
                    size += abs(term)
            total = reward + discount * total
            if action == held:
                current = total
            if total > top:
                best = action
                top = total
                top_size = size + abs(reward)
        if top > current + TIE * top_size:
            choices[state] = best
            switches += 1
        backups[state] = top if held != REST else max(top, 0.0)
    return switches


@compiled
def spread_ending(
    rewards: Array,
    offsets: Array,
    targets: Array,
    chances: Array,
    ending: Array,
    choices: Array,
    choose: bool,
) -> None:
    """Mark as `ending` each state from which the end has a chance of being reached.

    It goes by `choices` or, if it may `choose`, sets them to the likeliest step towards the end.
    """
    count = len(ending)
    alike = int(chances.size != targets.size)
    backwards = True
    progress = True
    while progress:
        progress = False
        for position in range(count):
            state = count - 1 - position if backwards else position
            if ending[state]:
                continue
            likeliest = 0.0
            for action in range(rewards.shape[1]):
                if rewards[state, action] == -np.inf or not (choose or action == choices[state]):
                    continue
                chance = 0.0
                pair = state * rewards.shape[1] + action
                for case in range(offsets[pair], offsets[pair + 1]):
                    if targets[case] < 0 or ending[targets[case]]:
                        chance += chances[case - alike * offsets[pair]]
                if chance > likeliest:
                    likeliest, choices[state] = chance, action
            if likeliest > 0:
                ending[state] = progress = True
        backwards = not backwards
