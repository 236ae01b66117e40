"""The best long-run average reward of a finite problem, and a proof of how near the answer is.

The gain g of a policy is its long-run mean reward in a period. Write T for the Bellman operator
with no discount, (Th)(s) = max_a r(s, a) + E h(s'). For any function h at all, no policy gains more
than the largest entry of Th - h, and a given policy gains at least the smallest entry of its own
backup less h (Odoni, 1969). Only the states that can be reached count in either limit. The proof is
those two limits, so it assumes nothing about periods or recurrent classes.

The limits meet if h holds the optimal relative values. Those come from policy iteration with a
discount that vanishes. With a discount, every policy's equations have one solution, even if its
chain is periodic or has several recurrent classes. They are solved for g and h apart, as
g + h = r + discount * P h, which stays well conditioned as the discount nears 1. See Puterman,
"Markov Decision Processes" (1994), chapters 8 and 9.

An episode that ends starts again, as it does in `evaluate`. The mean of h over the starts is held
at zero, so a case that terminates is worth nothing, just as in the discounted problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from falp.agents.exact.finite import END, TransitionTable
from falp.agents.exact.policy_iteration import Gain, Optimum, sweep
from falp.envs.core import Array
from falp.utils import deadline, progress
from falp.utils.compiler import compiled

# These are one less the discount, in turn. Each solution starts from the one before.
_INTEREST_RATES = (1e-2, 1e-4, 1e-7, 1e-10, 1e-13)
# The limits have met if they are within this share of a usual reward.
_TOLERANCE = 1e-8
# This share of a backup's terms is allowed for its rounding error.
_ROUNDING = 1e-14
# From this rate down, limits that stay apart are blamed on the chain, and not on the discount.
_SMALL_RATE = 1e-9
_MAX_ITERATIONS = 200
# Extra sweeps may cover this many transitions between two linear solves.
_CHEAP_SWEEPS = 2e7
_MOST_SWEEPS = 50
# Up to this many states, a policy's equations are solved by a sparse LU factorisation.
_DIRECT_STATES = 2000
# Beyond this many states, a factorisation may fill the memory even as a last resort.
_FALLBACK_STATES = 200_000
# One iterative solve cuts the residual by this factor, in at most so many steps.
_KRYLOV_SHARE = 1e-3
_KRYLOV_STEPS = 1000


def average_optimum(table: TransitionTable, starts: Array, weights: Array) -> Optimum:
    """`starts` are the numbers of the starting states, and `weights` are their chances."""
    process = _Process(table, np.bincount(starts, weights, len(table.states)))
    choices = table.rewards.argmax(axis=1)
    values = np.zeros(len(choices))
    reachable = process.reachable(None)
    iterations = 0
    width = np.inf
    for rate in _INTEREST_RATES:
        values, count = process.improve(choices, values, 1 - rate)
        iterations += count
        progress.advance(1 / len(_INTEREST_RATES))
        earlier = width
        gain = process.limits(choices, values, reachable)
        width = gain.high - gain.low
        if width <= process.tolerance(choices):
            break
        if rate < _SMALL_RATE and width > earlier / 2:
            _refuse_several_classes(process, choices, values, reachable)
    return Optimum(values, choices, np.full(len(values), np.inf), width, iterations, gain)


@dataclass(frozen=True)
class _Process:
    table: TransitionTable
    # This is each state's chance of being the start.
    start: Array

    def improve(self, choices: Array, values: Array, discount: float) -> tuple[Array, int]:
        """Improve `choices` in place, and return their relative values at this discount."""
        sweeps = int(np.clip(_CHEAP_SWEEPS / self.table.targets.size, 1, _MOST_SWEEPS))
        for iteration in range(1, _MAX_ITERATIONS + 1):  # noqa: B007
            deadline.check()
            values = self._relative_values(choices, values, discount)
            backups = self._backups(choices, values, discount)
            # The discount itself causes an error of about the second term, so less gains nothing.
            enough = max(self.tolerance(choices), (1 - discount) * np.ptp(values) * _KRYLOV_SHARE)
            if np.ptp(backups - values) <= max(enough / 4, _ROUNDING * np.abs(values).max()):
                break
            for _ in range(sweeps):
                values = backups - self.start @ backups
                backups = self._backups(choices, values, discount)
        return values, iteration

    def limits(self, choices: Array, values: Array, reachable: Array) -> Gain:
        backups = self._backups(choices.copy(), values, 1.0)
        moves, rewards = self.chain(choices)
        own = rewards + moves @ values - values
        # An ending is taken to be worth zero, which is off by the starts' mean value.
        slack = _ROUNDING * (np.abs(rewards) + np.abs(values) + moves @ np.abs(values))
        slack += abs(self.start @ values) + _ROUNDING * (self.start @ np.abs(values))
        above = backups - values + slack
        low = (own - slack)[self.reachable(choices)].min()
        ends = bool((self.table.targets == END).any())
        return Gain(float(low), float(above[reachable].max()), float(above.max()), ends)

    def tolerance(self, choices: Array) -> float:
        rewards = np.abs(self.table.rewards[np.arange(len(choices)), choices])
        # A few states may carry a huge penalty, which a mean over all states would follow.
        earning = rewards[rewards > 0]
        return _TOLERANCE * float(np.median(earning)) if len(earning) else 0.0

    def chain(self, choices: Array) -> tuple[sparse.csr_array, Array]:
        """The policy's transition matrix, whose rows lack the chance of ending, and its rewards."""
        pairs = np.arange(len(choices)) * len(self.table.actions) + choices
        return self.table.moves(pairs), self.table.rewards.flat[pairs]

    def reachable(self, choices: Array | None) -> Array:
        """The states that the starts lead to, under these choices or under any."""
        table = self.table
        seen = self.start > 0
        taken = np.full(len(seen), -1) if choices is None else choices
        _spread(table.rewards, table.offsets, table.targets, taken, seen)
        return seen

    def _backups(self, choices: Array, values: Array, discount: float) -> Array:
        table = self.table
        arrays = table.rewards, table.offsets, table.targets, table.chances
        backups = np.empty(len(values))
        sweep(*arrays, discount, np.arange(len(values)), values, backups, choices)
        return backups

    def _relative_values(self, choices: Array, guess: Array, discount: float) -> Array:
        """Come nearer to the h with g + h = r + discount * P h, and a mean of zero at the starts.

        The unknown is x = g + h, whose mean at the starts is g. That makes the system square.
        """
        from scipy.sparse import linalg

        moves, rewards = self.chain(choices)
        moves.data *= discount
        count = len(rewards)

        def system_times(vector: Array) -> Array:
            return vector - moves @ (vector - self.start @ vector)

        residuals = rewards + moves @ guess - guess
        residuals -= self.start @ residuals
        if not (unit := np.abs(residuals).max()):
            return guess
        residuals /= unit
        failed = count <= _DIRECT_STATES or moves.nnz <= count
        if not failed:
            system = linalg.LinearOperator((count, count), system_times, dtype=float)
            with np.errstate(all="ignore"):
                change, failed = linalg.bicgstab(
                    system, residuals, rtol=_KRYLOV_SHARE, maxiter=_KRYLOV_STEPS
                )
        if failed and (count <= _FALLBACK_STATES or moves.nnz <= count):
            change = self._factorised(moves)(residuals)
        elif failed:
            change, _ = linalg.lgmres(system, residuals, rtol=_KRYLOV_SHARE, maxiter=50)
        values = guess + unit * change
        return values - self.start @ values

    def _factorised(self, moves: sparse.csr_array) -> Callable[[Array], Array]:
        """The same system with g as one more unknown, which keeps the matrix sparse."""
        from scipy.sparse.linalg import splu

        count = moves.shape[0]
        blocks = [
            [sparse.eye_array(count) - moves, sparse.csr_array(np.ones((count, 1)))],
            [sparse.csr_array(self.start[None]), None],
        ]
        factors = splu(sparse.block_array(blocks, format="csc"), diag_pivot_thresh=0.01)
        return lambda residuals: factors.solve(np.append(residuals, 0.0))[:-1]


def _refuse_several_classes(
    process: _Process, choices: Array, values: Array, reachable: Array
) -> None:
    """Refuse if the policy's chain has more than one recurrent class within reach."""
    from scipy.sparse.csgraph import connected_components

    moves, rewards = process.chain(choices)
    # One more node stands for the end of an episode, and leads to the starts.
    ends = sparse.csr_array((moves.sum(axis=1) < 1 - 1e-9)[:, None].astype(float))
    graph = sparse.block_array([[moves, ends], [sparse.csr_array(process.start[None]), None]])
    sources, targets, _ = sparse.find(graph)
    edges = sparse.csr_array((np.ones(len(sources)), (sources, targets)), graph.shape)
    classes = connected_components(edges, connection="strong")[1]
    transient = classes[sources[classes[sources] != classes[targets]]]
    recurrent = np.flatnonzero(~np.isin(classes[:-1], transient) & reachable)
    if len(np.unique(classes[recurrent])) < 2:
        return
    gains = (rewards + moves @ values - values)[recurrent]
    worst, best = process.table.states[recurrent[[gains.argmin(), gains.argmax()]]]
    raise ValueError(
        "env has several recurrent classes (it is multichain), and chance decides which one a path "
        f"ends up in. The long-run reward is about {gains.max():.6g} from the state {best}, and "
        f"{gains.min():.6g} from {worst}. Start within one class, or use a discount near 1 in "
        "place of average=True."
    )


@compiled
def _spread(rewards: Array, offsets: Array, targets: Array, choices: Array, seen: Array) -> None:
    """Mark every state that a `seen` one leads to. A choice of -1 stands for all actions."""
    queue = np.empty(len(seen), dtype=np.int64)
    count = 0
    for state in range(len(seen)):
        if seen[state]:
            queue[count] = state
            count += 1
    done = 0
    while done < count:
        state = queue[done]
        done += 1
        for action in range(rewards.shape[1]):
            if rewards[state, action] == -np.inf or 0 <= choices[state] != action:
                continue
            pair = state * rewards.shape[1] + action
            for case in range(offsets[pair], offsets[pair + 1]):
                target = targets[case]
                if target >= 0 and not seen[target]:
                    seen[target] = True
                    queue[count] = target
                    count += 1
