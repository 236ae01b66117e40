"""Ready adapters for Gymnasium's Pendulum and MountainCar."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control import Continuous_MountainCarEnv, MountainCarEnv, PendulumEnv

from falp.envs.adapters.simulator import SimulatorModel
from falp.envs.core.checks import Array

CLASSIC_ENVS = {
    env.__name__: env for env in (PendulumEnv, MountainCarEnv, Continuous_MountainCarEnv)
}


class ClassicModel(SimulatorModel):
    """One of `CLASSIC_ENVS`, with its physical constants set from `constants`."""

    def __init__(self, name: str, constants: dict[str, float], discount: float) -> None:
        self._arguments = {"name": name, "constants": constants}
        self._pendulum = name == PendulumEnv.__name__
        env = CLASSIC_ENVS[name]()
        vars(env).update({key: constants[key] for key in _constants(env) if key in constants})
        super().__init__(env, _set_pendulum if self._pendulum else _set_car, discount, random=False)
        self.batched = self._pendulum

    @classmethod
    def from_env(cls, env: Any, discount: float) -> "ClassicModel":
        return cls(type(env).__name__, _constants(env), discount)

    def parameters(self) -> dict[str, Any]:
        return self._arguments | {"discount": self.discount}

    def states_at(self, unit: Array) -> Array:
        states = super().states_at(unit)
        if self._pendulum:
            angle = 2 * np.pi * unit[:, 0]
            states[:, 0], states[:, 1] = np.cos(angle), np.sin(angle)
        return states

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        if not self._pendulum:
            return super().step(states, actions, noise)
        # Pendulum's own step is plain NumPy, so it takes a whole batch as columns.
        self.set_state(self.env, states.T)
        following, rewards, *_ = self.env.step(actions.T)
        return following.T.astype(float), rewards, np.zeros(len(states), dtype=bool)


def _constants(env: Any) -> dict[str, float]:
    return {
        name: float(value)
        for name, value in vars(env).items()
        if isinstance(value, int | float)
        and not name.startswith(("_", "screen", "isopen", "last_"))
    }


def _set_pendulum(env: Any, observation: Array) -> None:
    env.state = np.array([np.arctan2(observation[1], observation[0]), observation[2]])


def _set_car(env: Any, observation: Array) -> None:
    env.state = observation.tolist()
