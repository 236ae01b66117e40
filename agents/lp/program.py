"""The approximate LP (sections 3.2, 4.2 and 5), with rewards in place of the paper's costs.

minimise    the mean of V over the relevance states
subject to  V(s) - discount * E V(s') >= r(s, a)    at each sampled pair (Bellman rows)
            V(s) <= previous V(s) + slack           at each sampled state (guiding rows)
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from falp.agents.common.fit import Iterate
from falp.agents.common.transitions import Transitions
from falp.agents.features.basis import Basis
from falp.agents.features.families import OneHot
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array

GUIDING_SLACK = 1e-3  # of a typical value; with none, solvers can report infeasibility
BINDING = 1e-12  # the least dual that counts


@saved("guidance")
@dataclass(frozen=True, eq=False)
class Guidance:
    """What one iteration passes to the next."""

    tight: list[Array]  # the rows to start from
    guided_states: Array  # those whose guiding row binds
    guiding_duals: Array
    visits: tuple[Transitions, ...] = ()  # the rows that each iteration so far has added
    # If the agent acts by its best iterate: the latest, and the best one's validation returns.
    latest: Greedy[LinearValue] | None = None
    best_returns: Array | None = None


Solution = Iterate[Greedy[LinearValue], Guidance]


@dataclass(frozen=True, eq=False)
class ApproximateLP(ABC):
    basis: Basis
    sample: Transitions
    solver: str | None
    guide: LinearValue | None = None
    cutoff: float | None = (
        None  # drop combinations of features that are this small, with no horizon
    )

    def with_guiding_rows(self, previous: LinearValue) -> Self:
        """This LP, less the solutions that are worse than `previous` at some sampled state."""
        padding = (0, 0), (0, self.basis.size - previous.basis.size)
        return replace(self, guide=LinearValue(self.basis, np.pad(previous.weights, padding)))

    @property
    def exact(self) -> bool:
        """Whether each state has a weight of its own."""
        return isinstance(self.basis.features, OneHot)

    @property
    def own_weights(self) -> Array:
        """Directions for an exact LP: one for each state, so that their scales do not mix."""
        return np.eye(self.basis.size)[:, 1:] * self.basis.problem.effective_horizon

    @abstractmethod
    def solve(self, relevance: Array, near: Solution | None = None) -> Solution:
        """Solve for these relevance states. The solution of a similar LP speeds that up."""
