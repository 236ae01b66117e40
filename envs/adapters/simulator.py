"""Adapters for an environment whose state can be set, such as Pendulum and MountainCar."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control import Continuous_MountainCarEnv, MountainCarEnv, PendulumEnv

from falp.envs.adapters.names import stated_names
from falp.envs.adapters.reports import as_columns
from falp.envs.adapters.wrappers import bare_env, private_copy
from falp.envs.core import Array, Problem, SpaceRows
from falp.envs.core.checker import check_discount
from falp.envs.core.problem import BuiltInModel
from falp.envs.core.spaces import widened
from falp.envs.core.starts import observed_starts, random_state
from falp.utils import checks, deadline

_SEEDS = 2**53
_TRIAL_STEPS = 1000
_MARGIN = 0.5  # A limit that trial steps pass is moved beyond them, by this share of their range.
CLASSIC_ENVS = {
    env.__name__: env for env in (PendulumEnv, MountainCarEnv, Continuous_MountainCarEnv)
}


class _UnexpectedDraw(ValueError):
    pass


class SimulatorModel(BuiltInModel):
    """A model that sets the state of a private copy of `env`, then calls its `step`.

    Args:
        env: Its observation must determine its state, and its randomness must come from
            `env.np_random`. It is left as it was.
        set_state: `set_state(env, observation)` puts an unwrapped environment in that state.
        discount: The discount factor.
        states_at: Maps rows of the unit cube to states. By default they fill the observation space.
        random: Whether any step draws a random number. By default trial steps decide.
        observation_space: The states to fit on, to which each step is held. The default is the
            environment's, made wider if trial episodes leave it.

    Raises:
        ValueError: If `set_state` does not reproduce the environment's own steps or, later, if a
            step draws a random number although `random` is False or the trials found none.

    Examples:
        >>> def set_state(env, observation):
        ...     env.state = np.array(observation, dtype=float)
        >>> model = falp.SimulatorModel(gym.make("MountainCar-v0"), set_state, discount=0.99)
        >>> falp.sample_transitions(model, 3).rewards
        array([-1., -1., -1.])
    """

    batched = False

    def __init__(
        self,
        env: gym.Env[Any, Any],
        set_state: Callable[[Any, Any], None],
        discount: float,
        states_at: Callable[[Array], Array] | None = None,
        random: bool | None = None,
        observation_space: gym.Space[Any] | None = None,
    ) -> None:
        self.env = private_copy(bare_env(env))
        self.set_state, self._states_at = set_state, states_at
        self.discount = check_discount(discount, None)
        self.action_space = self.env.action_space
        self.action_rows = SpaceRows(self.action_space, "action")
        self.observation_space = observation_space or self._space_of_trials()
        self.state_rows = SpaceRows(self.observation_space, "observation")
        self.state_names = stated_names(self.env, "state", self.state_rows)
        self.action_names = stated_names(self.env, "action", self.action_rows)
        self.noise_dim = 1
        seen = self._replay_an_episode()
        self.noise_dim = int(
            seen or self._draws_somewhere() if random is None else checks.flag("random", random)
        )
        self.successors = 16 if self.noise_dim else 1

    def refined(self, problem: Problem) -> Problem:
        return replace(problem, open_ended=self.observation_space != self.env.observation_space)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        self.env.np_random = np.random.default_rng(rng.integers(_SEEDS))
        starts = [np.array(self.env.reset()[0], dtype=float) for _ in range(count)]
        return np.reshape(starts, (count, self.state_rows.size))

    def initial_distribution(self) -> tuple[Array, Array] | None:
        return self._sure_start

    @cached_property
    def _sure_start(self) -> tuple[Array, Array] | None:
        starts = observed_starts(self.env, draws=1)
        return (starts.states, starts.weights) if starts.draws is None else None

    def states_at(self, unit: Array) -> Array:
        return super().states_at(unit) if self._states_at is None else self._states_at(unit)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        following, rewards = np.empty(states.shape), np.empty(len(states))
        terminated = np.empty(len(states), dtype=bool)
        before = random_state(self.env.np_random)
        for row, outcome in enumerate(self._real_steps(states, actions, noise)):
            following[row], rewards[row], terminated[row], _, _ = outcome
        if not self.noise_dim and random_state(self.env.np_random) != before:
            raise _UnexpectedDraw(
                f"{type(self.env).__name__} was taken to be deterministic, but a step drew a "
                "random number. Pass random=True to SimulatorModel."
            )
        return self.state_rows.clip(following), rewards, terminated

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        """The numbers that the environment itself reports."""
        columns = as_columns([dict(each[4]) for each in self._real_steps(states, actions, noise)])
        return {name: values for name, values in columns.items() if values.dtype != object}

    def _real_steps(self, states: Array, actions: Array, noise: Array) -> Iterator[Any]:
        pairs = zip(self.state_rows.emit(states), self.action_rows.emit(actions), strict=True)
        for row, (observation, action) in enumerate(pairs):
            deadline.check()
            self.set_state(self.env, observation)
            if self.noise_dim:
                self.env.np_random = np.random.default_rng(int(noise[row, 0] * _SEEDS))
            yield self.env.step(action)

    def _space_of_trials(self) -> gym.Space[Any]:
        """Many environments leave the space that they declare, as a backlog takes stock below 0."""
        declared = SpaceRows(self.env.observation_space, "observation")
        real, rng = private_copy(self.env), np.random.default_rng(0)
        seen = [np.array(real.reset(seed=0)[0])]
        # Each action is held for ten steps, which moves the state further than independent ones do.
        for action in np.repeat(self.action_rows.sample(_TRIAL_STEPS // 10, rng), 10, axis=0):
            observation, _, terminated, truncated, _ = real.step(
                self.action_rows.emit(action[None])[0]
            )
            seen.append(np.array(observation))
            if terminated or truncated or len(seen) % 100 == 0:
                seen.append(np.array(real.reset()[0]))
        return widened(declared.space, declared.parse_finite(seen, "env's observation")[0], _MARGIN)

    def _draws_somewhere(self) -> bool:
        """Try states from all over the space, which an episode may never come near."""
        self.noise_dim, rng = 0, np.random.default_rng(0)
        try:
            states = self.sample_states(_TRIAL_STEPS, rng)
            self.step(
                states, self.action_rows.sample(_TRIAL_STEPS, rng), np.empty((_TRIAL_STEPS, 0))
            )
        except _UnexpectedDraw:
            return True
        except Exception:  # the space is unbounded, or holds states that the environment refuses
            return False
        return False

    def _replay_an_episode(self) -> bool:
        """Check `set_state` against real steps, and tell whether the steps are random."""
        real, rng, is_random = private_copy(self.env), np.random.default_rng(0), False
        observation, _ = real.reset(seed=0)
        for _ in range(200):
            state = np.array(observation, dtype=float).reshape(1, -1)
            action, noise = self.action_rows.sample(1, rng), rng.random((1, 1))
            real.np_random = np.random.default_rng(int(noise[0, 0] * _SEEDS))
            stream = real.np_random.bit_generator.state
            observation, reward, terminated, truncated, _ = real.step(
                self.action_rows.emit(action)[0]
            )
            is_random |= real.np_random.bit_generator.state != stream
            # A reset in between exposes state that set_state does not restore.
            self.env.reset(seed=1)
            following, rewards, ended = self.step(state, action, noise)
            seen = np.append(self.state_rows.clip(np.ravel(observation)), [reward, terminated])
            if not np.allclose(np.append(following, [rewards, ended]), seen, 1e-3, 1e-4):
                raise ValueError(
                    f"set_state does not reproduce a step of {type(real).__name__} from "
                    f"{state[0]}. It must restore the whole state from the observation, and the "
                    "environment must draw only from env.np_random. Otherwise write a falp.Model."
                )
            if terminated or truncated:
                observation, _ = real.reset()
        return is_random


class ClassicModel(SimulatorModel):
    """One of `CLASSIC_ENVS`, with its physical `constants`, and its two `spaces`."""

    def __init__(
        self,
        name: str,
        constants: dict[str, float],
        discount: float,
        spaces: Sequence[gym.Space[Any]] | None = None,
    ) -> None:
        self._arguments = {"name": name, "constants": constants, "spaces": spaces}
        self._pendulum = name == PendulumEnv.__name__
        env = CLASSIC_ENVS[name]()
        vars(env).update({key: constants[key] for key in _constants(env) if key in constants})
        if spaces is not None:
            env.observation_space, env.action_space = spaces
        set_state = _set_pendulum if self._pendulum else _set_car
        super().__init__(
            env, set_state, discount, random=False, observation_space=env.observation_space
        )
        self.batched = self._pendulum

    @classmethod
    def from_env(cls, env: Any, discount: float) -> "ClassicModel":
        spaces = [env.observation_space, env.action_space]
        return cls(type(env).__name__, _constants(env), discount, spaces)

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        """These environments report nothing, so their steps need not be taken again."""
        return {}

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
        if isinstance(value, int | float | np.number | np.ndarray)
        and np.ndim(value) == 0
        and not name.startswith(("_", "screen", "isopen", "last_"))
    }


def _set_pendulum(env: Any, observation: Array) -> None:
    env.state = np.array([np.arctan2(observation[1], observation[0]), observation[2]])


def _set_car(env: Any, observation: Array) -> None:
    env.state = observation.tolist()
