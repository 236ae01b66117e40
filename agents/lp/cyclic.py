"""The LP of a problem whose state holds a cycle, with weights of its own for each phase.

It is solved one phase at a time, backwards, like the dates of a horizon. The last phase looks ahead
to the previous iterate's first, so the iterations of a fit go on round the cycle.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.program import Guidance, LPCandidate
from falp.agents.policies.values import LinearValue
from falp.envs.core import Array

_LEAST_STEPS = 24  # Each solve goes back by whole cycles, and by at least this many steps.
_STATES_PER_WEIGHT = 5  # A phase with fewer borrows states from the others.


@dataclass(frozen=True, eq=False)
class CyclicLP(BackwardLP):
    def solve(self, relevance: Array, near: Guidance | None = None) -> LPCandidate:
        basis = self.basis
        discount = basis.problem.discount
        layers = self._by_phase(relevance)
        first = np.zeros(basis.size) if self.guide is None else self.guide.weights[0]
        for _ in range(math.ceil(_LEAST_STEPS / len(layers))):
            before = LinearValue(basis, first[None])
            solved = self._backwards(layers, layers, before, None)
            # If each further cycle added as much again, discounted, the values would rise by this.
            rise = (solved[0].value(layers[0]) - before(layers[0])).mean()
            rise /= 1 - discount ** len(layers)
            weights = np.vstack([phase.value.weights for phase in solved])
            weights[:, 0] += rise * discount ** np.arange(len(layers), 0, -1)
            first = weights[0]
        raised = [
            phase._replace(value=replace(phase.value, weights=row[None]))
            for phase, row in zip(solved, weights, strict=True)
        ]
        return self._joined(raised)

    def _by_phase(self, states: Array) -> list[Array]:
        cycle = self.basis.coordinates.cycle
        assert cycle is not None
        states = states[~self.basis.problem.model.is_terminal(states)]
        phases = cycle.phases(states)
        layers = []
        least = _STATES_PER_WEIGHT * self.basis.size
        for phase in range(cycle.length):
            distances = np.minimum((phases - phase) % cycle.length, (phase - phases) % cycle.length)
            count = max(np.count_nonzero(distances == 0), least)
            layers.append(states[np.argsort(distances, kind="stable")[:count]])
            layers[-1][:, cycle.entry] = cycle.first + phase
        return layers
