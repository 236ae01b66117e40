"""The check that a baseline was given its own kind of problem."""

from typing import Any, TypeVar

from falp.agents.common.transitions import Transitions
from falp.envs.adapters.resolve import problem_of
from falp.envs.core.model import Model
from falp.envs.core.problem import Problem

M = TypeVar("M", bound=Model)


def require_model(env: Any, kind: type[M], user: str, env_id: str) -> tuple[M, Problem]:
    problem = problem_of(env.model or env if isinstance(env, Transitions) else env, fallback=0.5)
    if not isinstance(model := problem.model, kind):
        raise ValueError(
            f"{user} needs env to be {env_id}, not a {type(model).__name__}; AdaptiveFALP takes "
            "any problem"
        )
    return model, problem
