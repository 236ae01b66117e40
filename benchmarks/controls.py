"""A convex problem in the form that suits a learner such as PPO: a few free controls.

A convex model's action lists every decision, with the slacks and those that an equality fixes. A
learner that had to guess them all would mostly pay for needless spills and shortages, and wait for
each guess to be projected. So it chooses only what is really open, and the rest is filled in.
"""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np
from gymnasium import spaces

from falp.envs.core import Array, Model, Problem
from falp.envs.core.problem import as_given
from falp.envs.hydro_thermal import HydroThermal


class Controls(ABC):
    control_space: spaces.Box

    @abstractmethod
    def completed(self, states: Array, controls: Array) -> Array:
        """The cheapest feasible decisions that follow the controls as far as they can."""


class _Releases(Controls):
    """Each dam's release. The thermal plants meet the rest of the demand, the cheapest first."""

    def __init__(self, river: HydroThermal) -> None:
        self._river = river
        most = cast(spaces.Box, river.action_space).high
        self._turbines, _, self._plants, _ = np.split(most, [river.reservoirs, -4, -1])
        self.control_space = spaces.Box(0 * self._turbines, self._turbines, dtype=np.float64)

    def completed(self, states: Array, controls: Array) -> Array:
        dams = self._river.reservoirs
        unmet = self._river.demand(states[:, -1] % 12)
        releases, spills = np.zeros((2, len(states), dams))
        from_above = np.zeros(len(states))
        for dam, capacity in enumerate(self._river.stock_space.high):
            water = states[:, dam] + states[:, dams + dam] + from_above
            most = np.minimum(water, unmet).clip(0, self._turbines[dam])
            releases[:, dam] = np.maximum(controls[:, dam], water - capacity).clip(0, most)
            spills[:, dam] = (water - releases[:, dam] - capacity).clip(0)
            from_above = releases[:, dam] + spills[:, dam]
            unmet = unmet - releases[:, dam]
        served = np.minimum(unmet[:, None], self._plants.cumsum())
        thermal = np.diff(served, axis=1, prepend=0.0)
        return np.column_stack([releases, spills, thermal, unmet - served[:, -1]])


def controls_of(problem: Problem) -> Controls | None:
    model = as_given(problem)
    if type(model) is HydroThermal:
        return _Releases(model)
    return model if isinstance(model, Controls) else None


class ControlledModel(Model):
    """The same problem, whose actions are the controls."""

    def __init__(self, problem: Problem, controls: Controls) -> None:
        self._inner = problem.model
        self._controls = controls
        self.observation_space = problem.model.observation_space
        self.action_space = controls.control_space
        self.discount = problem.discount
        self.horizon = problem.horizon
        self.noise_dim = problem.noise_dim

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return self._inner.initial_states(count, rng)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        return self._inner.step(states, self._controls.completed(states, actions), noise)
