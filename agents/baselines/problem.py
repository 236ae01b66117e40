"""The check that a baseline was given its own kind of problem."""

from typing import Any, TypeVar

from falp.agents.sampling.transitions import Transitions
from falp.envs.adapters.resolve import model_of
from falp.envs.core.model import Model

M = TypeVar("M", bound=Model)


def require_model(env: Any, kind: type[M], user: str, env_id: str) -> M:
    model = env.model if isinstance(env, Transitions) else model_of(env, fallback=0.5)
    if not isinstance(model, kind):
        raise ValueError(
            f"{user} needs env to be {env_id}, not a {type(model).__name__}; AdaptiveFALP takes "
            "any problem"
        )
    return model
