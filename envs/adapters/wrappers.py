"""Getting at a user's environment: past harmless wrappers, and without disturbing it."""

import copy
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorWrapper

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
        known = kind.__name__ in _HARMLESS.get(kind.__module__.split(".")[0], ())
        passes_through = not any(is_overridden(env, name, base) for name in ("step", "reset"))
        if not (known or passes_through):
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


def private_copy(env: Any) -> Any:
    """A copy that can be stepped and reset without touching the original or its window."""
    shell = copy.copy(env)
    # Gymnasium's EzPickle copies by calling the constructor, which would drop later edits.
    shell.__dict__.update(env.__dict__)
    shell.render_mode = None
    for window in ("screen", "clock", "surf"):
        if window in vars(shell):
            setattr(shell, window, None)
    shell.__dict__ = copy.deepcopy(shell.__dict__)
    return shell
