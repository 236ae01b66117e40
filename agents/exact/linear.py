"""A fixed policy's values, from its sparse linear system."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from falp.agents.common.cores import shared
from falp.agents.exact.finite import END, TransitionTable
from falp.agents.exact.sweeps import REST
from falp.envs.core.checks import Array

_DIRECT_STATES = 2000
_FALLBACK_STATES = 200_000  # beyond this, a factorisation may fill memory
_BLOCK = 65_536  # states for a thread
_ROUNDS = 8
_PRECISION = 2e-14


def policy_values(table: TransitionTable, choices: Array, guess: Array, inexact: bool) -> Array:
    """Refine `guess` until each state's equation holds to the precision of its own terms.

    An `inexact` answer only cuts the error tenfold, which is enough while the policy changes.
    """
    from scipy.sparse import linalg

    moves, rewards = _chain(table, choices)
    count, values = len(rewards), guess.copy()
    blocks = [moves[start : start + _BLOCK] for start in range(0, count, _BLOCK)]

    def system_times(vector: Array) -> Array:
        return vector - np.concatenate(shared(lambda block: block @ vector, blocks))

    system = linalg.LinearOperator((count, count), system_times, dtype=float)
    direct = count <= _DIRECT_STATES or table.targets.shape[2] == 1
    factors = _factorised(moves) if direct else None
    for _ in range(_ROUNDS):
        residuals = rewards + moves @ values - values
        sizes = np.abs(rewards) + moves @ np.abs(values) + abs(values[0])
        # Rounding in the largest values must not drown what the small ones still lack.
        residuals[np.abs(residuals) <= _PRECISION * np.minimum(sizes, 1e300)] = 0.0
        if not (unit := np.abs(residuals).max()):
            break
        residuals /= unit
        if factors is None:
            share = 0.1 if inexact else 1e-8
            change, failed = linalg.bicgstab(system, residuals, rtol=share, maxiter=1000)
            if failed and count <= _FALLBACK_STATES:
                factors = _factorised(moves)
            elif failed:
                change, _ = linalg.lgmres(system, residuals, rtol=share, maxiter=50)
        values += unit * (change if factors is None else factors(residuals))
        if inexact:
            break
    return values


def _chain(table: TransitionTable, choices: Array) -> tuple[sparse.csr_array, Array]:
    """The discounted transition matrix and the rewards. A state at rest has neither."""
    count, cases = len(choices), table.targets.shape[2]
    chosen, active = (np.arange(count), choices), choices != REST
    targets = table.targets[chosen]
    chances = np.broadcast_to(table.chances, table.targets.shape)[chosen]
    chances *= table.problem.discount * ((targets != END) & active[:, None])
    entries = (
        chances.ravel(),
        np.maximum(targets, 0).ravel(),
        np.arange(0, count * cases + 1, cases, dtype=np.int32),
    )
    return sparse.csr_array(entries, (count, count)), np.where(active, table.rewards[chosen], 0.0)


def _factorised(moves: sparse.csr_array) -> Callable[[Array], Array]:
    from scipy.sparse.linalg import splu

    # The matrix is diagonally dominant, and pivots on the diagonal keep scales apart.
    system = sparse.csc_array(sparse.eye_array(moves.shape[0]) - moves)
    return splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
