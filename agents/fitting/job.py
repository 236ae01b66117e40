"""The input of one call to `fit` or `partial_fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.cores import own_threads
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.common.transitions import Transitions
from falp.agents.learning.coverage import warn_of_gaps, warn_of_masks
from falp.agents.learning.estimation import estimate_problem, require_endings
from falp.envs.adapters.resolve import problem_of
from falp.envs.core.checker import check_discount
from falp.envs.core.problem import Problem


@dataclass(frozen=True, eq=False)
class Job:
    problem: Problem
    seed: int
    transitions: Transitions | None  # the user's own sample, if one was given
    log: Transitions | None = None  # the user's own log, if the model was estimated from one

    @classmethod
    def of(cls, env: Any, discount: float | None, seed: int | None) -> "Job":
        seed = resolved_seed(seed)
        if not isinstance(env, Transitions):
            return cls(problem_of(env, discount), seed, None)
        if env.model is None:
            warn_of_gaps(env)
            rng, discount = stream(Purpose.FIT, seed, Draw.STEPS), learning_discount(discount)
            require_endings(discount < 1 or bool(env.terminated.any()))
            with own_threads():
                problem = estimate_problem(env, discount, rng)
            warn_of_masks(env, problem)
            return cls(problem, seed, None, env)
        if discount not in (None, env.model.discount):
            raise ValueError(
                f"discount is {discount}, but the transitions were sampled with "
                f"{env.model.discount}; pass the same discount to sample_transitions"
            )
        return cls(problem_of(env.model), seed, env)

    def rng(self, draw: Draw, *keys: int) -> np.random.Generator:
        return stream(Purpose.FIT, self.seed, draw, *keys)


def resolved_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**62)) if seed is None else seed


def learning_discount(discount: float | None) -> float:
    if discount is None:
        return defaults.DISCOUNT
    return check_discount(discount, None)
