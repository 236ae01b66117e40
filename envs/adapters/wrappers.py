"""Getting at a user's environment: past harmless wrappers, and without disturbing it."""

import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorWrapper

from falp.envs.core.vector_env import ModelVectorEnv

_HARMLESS = {
    "gymnasium": {
        "Autoreset",
        "DictInfoToList",
        "HumanRendering",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
    },
    "stable_baselines3": {"Monitor"},
}
_RECORDERS = {"HumanRendering", "Monitor", "RecordVideo", "RenderCollection"}


class NoModel(ValueError):
    """An environment can be stepped, but no model of it is to be had."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason} Or learn from its steps alone, with fit(env, steps=20_000), say."


def bare_env(env: Any) -> Any:
    """The environment under its wrappers, if none of them can change the problem."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        kind = type(env)
        base = gym.Wrapper if isinstance(env, gym.Wrapper) else VectorWrapper
        passes_through = not any(is_overridden(env, name, base) for name in ("step", "reset"))
        if not (_is_known(env) or passes_through):
            raise NoModel(
                f"env is wrapped in {kind.__name__}, which may change observations, actions or "
                "rewards in a way that falp cannot follow. Pass the environment without that "
                "wrapper, or provide a falp.Model that includes the change."
            )
        env = env.env
    return env


def is_overridden(env: Any, method: str, parent: type) -> bool:
    """Whether a subclass, or the instance itself, replaces the parent's method."""
    return method in vars(env) or getattr(type(env), method) is not getattr(parent, method)


def layers(env: Any) -> Iterator[Any]:
    """Each wrapper, from the outermost, and last the environment itself."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env
    yield env


def time_limit_of(env: Any) -> int | None:
    """The steps after which the environment truncates an episode, if it does."""
    limits = [
        layer._max_episode_steps
        if isinstance(layer, gym.wrappers.TimeLimit)
        else layer.max_episode_steps
        for layer in layers(env)
        if isinstance(layer, gym.wrappers.TimeLimit | ModelVectorEnv)
    ]
    return min(filter(None, limits), default=None)


def private_copy(env: Any) -> Any:
    """A copy that can be stepped and reset without touching the original, its window or files."""
    if isinstance(env, gym.Wrapper):
        inner = private_copy(env.env)
        if _is_known(env) and type(env).__name__ in _RECORDERS:
            return inner
        # A wrapper may also hold the layers beneath it, or their methods. Those become the copy's.
        copies = {id(env.env): inner, id(env.unwrapped): inner.unwrapped}
        return copy.deepcopy(env, copies)
    shell = copy.copy(env)
    # Gymnasium's EzPickle copies by calling the constructor, which would drop later edits.
    shell.__dict__.update(env.__dict__)
    shell.render_mode = None
    for window in ("screen", "clock", "surf"):
        if window in vars(shell):
            setattr(shell, window, None)
    shell.__dict__ = copy.deepcopy(shell.__dict__, {id(env): shell})
    return shell


def _is_known(wrapper: Any) -> bool:
    kind = type(wrapper)
    return kind.__name__ in _HARMLESS.get(kind.__module__.split(".")[0], ())


def without_recoders(env: Any) -> tuple[Any, list[Any]]:
    """What lies under the wrappers that only recode actions or observations, and those wrappers.

    These are Gymnasium's own, such as `RescaleAction`, whose functions are known to keep no state.
    They are listed from the outermost.
    """
    inner, recoders = env, []
    for layer in layers(env):
        kind, recoding = (
            type(layer),
            (gym.wrappers.TransformAction, gym.wrappers.TransformObservation),
        )
        if (
            isinstance(layer, recoding)
            and kind not in recoding
            and kind.__module__.startswith("gymnasium.")
        ):
            if kind is gym.wrappers.AddRenderObservation:
                break
            inner = layer.env
            recoders.append(layer)
        elif not _is_known(layer):
            break
    return inner, recoders
