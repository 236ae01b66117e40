"""The option's stopping part: expectations that are faster, and have less sampling noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.outcomes import Outcomes
from falp.envs.core.stopping import Assets, Stopping

_NEGLIGIBLE_CHANCE = 1e-6


class Contract(Assets, Protocol):
    def after_waiting(self, states: Array, noise: Array) -> Outcomes | None: ...

    def growth(self, normals: Array) -> Array: ...

    def even_normals(self, uniform: Array) -> Array: ...

    def crossing_chances(self, states: Array) -> Array: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class OptionStopping(Stopping):
    assets: Contract

    def after_waiting(self, states: Array, noise: Array) -> Outcomes:
        return self.assets.after_waiting(states, noise) or super().after_waiting(states, noise)

    def even_noise(self, points: Array) -> Array:
        return self.assets.growth(self.assets.even_normals(points))

    def control_variate(
        self, value: Callable[[Array], Array], states: Array, outcomes: Outcomes
    ) -> Array:
        """Cancel the sampling noise in how many of the outcomes cross the barrier.

        The chance of a crossing is known exactly. Each crossing beyond the expected number loses
        about the value just inside the barrier, so that much is given back.
        """
        option, control = self.assets, np.zeros(len(states))
        if option.barrier is None:
            return control
        chances = option.crossing_chances(states)
        moves = outcomes.states[:, 0, -1] > states[:, -1]  # prices stay put at the last date
        near = np.flatnonzero(moves & (chances.max(axis=1) > _NEGLIGIBLE_CHANCE))
        if len(near):
            inside = states[near]
            inside[np.arange(len(near)), chances[near].argmax(axis=1)] = option.barrier * (1 - 1e-9)
            inside[:, -1] += 1
            prices = outcomes.states[near, :, : option.n_assets]
            crossings = ((prices >= option.barrier).sum(axis=2) * outcomes.weights[near]).sum(
                axis=1
            )
            control[near] = value(inside) * (crossings - chances[near].sum(axis=1))
        return control
