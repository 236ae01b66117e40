"""Which wrappers leave a problem as it is."""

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


def bare_env(env: Any) -> Any:
    """The environment under its wrappers, if none of them can change the problem."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        kind = type(env)
        base = gym.Wrapper if isinstance(env, gym.Wrapper) else VectorWrapper
        known = kind.__name__ in _HARMLESS.get(kind.__module__.split(".")[0], ())
        passes_through = kind.step is base.step and kind.reset is base.reset
        if not (known or passes_through):
            raise ValueError(
                f"env is wrapped in {kind.__name__}, which may change observations, actions or "
                "rewards in a way that falp cannot follow. Pass the environment without that "
                "wrapper, or provide a falp.Model that includes the change."
            )
        env = env.env
    return env
