"""A Gymnasium environment that runs a model."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from falp.envs.core.actions import entry_masks, mask_width, require_allowed, takes_masks
from falp.envs.core.checker import check_protocol
from falp.envs.core.model import is_falps_own
from falp.envs.core.problem import Problem, TranslatedModel, as_given, describe
from falp.utils import checks, notices
from falp.utils.checks import Array


def starting_states(
    problem: Problem, count: int, rng: np.random.Generator, options: dict[str, Any] | None
) -> Array:
    """The model's initial states, or those that `reset` was given in its options."""
    for name in options or {}:
        checks.choice("reset option", name, ["state"])
    if not options:
        return np.array(problem.model.initial_states(count, rng), dtype=float)
    states, _ = problem.state_rows.parse(options["state"], 'options["state"]')
    if len(states) not in (1, count):
        raise ValueError(f'options["state"] holds {len(states)} states; give one for each copy')
    return np.broadcast_to(states, (count, states.shape[1])).copy()


def refreshed(problem: Problem, model: Any) -> Problem:
    """The problem of a model that may have been edited. falp's own draw their noise afresh."""
    if isinstance(own := problem.model, TranslatedModel):
        return problem if as_given(problem) is model and own.is_current() else describe(model)
    return problem if problem.model is model and is_falps_own(model) else describe(model)


def reports_masks(problem: Problem) -> bool:
    """Whether every step's `info` has a mask. Those of several entries cost too much for that."""
    return problem.constrained and problem.action_rows.scalar


def current_masks(problem: Problem, states: Array, ended: Array) -> Array:
    """Each state's allowed actions. After the end all are, since the next one is ignored."""
    rows = problem.action_rows
    if not takes_masks(rows):
        raise ValueError(
            f"action_masks needs Discrete or MultiDiscrete actions, not {rows.space}; use "
            "model.allowed"
        )
    masks = np.ones((len(states), mask_width(rows)), dtype=bool)
    if problem.constrained and not ended.all():
        masks[~ended] = entry_masks(problem, states[~ended])
    return masks


def checked_render_mode(render_mode: str | None, metadata: dict[str, Any]) -> str | None:
    if render_mode is None:
        return None
    if not metadata["render_modes"]:
        # Stable-baselines3 asks every environment that it makes for pictures, and may use none.
        notices.warn(f"render_mode is {render_mode!r}, but this environment cannot render.")
        return None
    return checks.choice("render_mode", render_mode, metadata["render_modes"])


class ModelEnv(gym.Env[Any, Any]):
    """The Gymnasium environment of any `Model` or `ConvexModel`.

    `reset(options={"state": ...})` starts at that state.

    Args:
        model: The problem. A convex one takes the nearest feasible action to the one given.
        render_mode: One of a subclass's `metadata["render_modes"]`.

    Raises:
        ValueError: If the model breaks the protocol or, in `step`, an action is not allowed.

    Examples:
        >>> env = falp.ModelEnv(gym.make("PerishableInventory-v0", demand=[7]).unwrapped.model)
        >>> _ = env.reset(options={"state": [5, 4, 3]})
        >>> env.step([6])[0]
        array([2., 3., 6.], dtype=float32)
    """

    metadata: dict[str, Any] = {"render_modes": []}

    def __init__(self, model: Any, render_mode: str | None = None) -> None:
        self.model, self._problem = model, check_protocol(model)
        # A space has a random generator, which two environments of one model must not share.
        self.observation_space = copy.deepcopy(model.observation_space)
        self.action_space = copy.deepcopy(model.action_space)
        self.render_mode = checked_render_mode(render_mode, self.metadata)
        self._states: Array | None = None
        self._ended = False

    @property
    def discount(self) -> float:
        return self.model.discount

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=checks.optional_whole("seed", seed, 0))
        self._problem = refreshed(self._problem, self.model)
        self._states = starting_states(self._problem, 1, self.np_random, options)
        self._ended = False
        return self._problem.state_rows.emit(self._states)[0], self._mask_info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        model, states = self._problem.model, self._current("step")
        if self._ended:
            raise gym.error.ResetNeeded("The episode has ended: call reset before the next step")
        actions = self._problem.action_rows.parse_exactly(action, 1)
        require_allowed(self._problem, states, actions)
        noise = self._problem.draw_noise(1, self.np_random)
        info = {name: value[0].item() for name, value in model.info(states, actions, noise).items()}
        self._states, rewards, terminated = model.step(states, actions, noise)
        self._ended = bool(terminated[0])
        observation = self._problem.state_rows.emit(self._states)[0]
        return observation, float(rewards[0]), self._ended, False, info | self._mask_info()

    def action_masks(self) -> Array:
        """What is allowed now, as sb3-contrib takes it for `Discrete` or `MultiDiscrete`."""
        return current_masks(self._problem, self._current("action_masks"), np.array([self._ended]))[
            0
        ]

    def _mask_info(self) -> dict[str, Any]:
        if not reports_masks(self._problem):
            return {}
        return {"action_mask": self.action_masks().astype(np.int8)}

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return self.draw(self.model, self._current("render")[0], self.render_mode)

    @staticmethod
    def draw(model: Any, state: Array, render_mode: str) -> Any:
        """One frame. A subclass that lists render modes in its metadata provides this."""
        raise NotImplementedError

    def _current(self, caller: str) -> Array:
        if self._states is None:
            raise gym.error.ResetNeeded(f"Call reset before {caller}")
        return self._states
