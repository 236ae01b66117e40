"""The input of one call to `fit` or `partial_fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.cores import own_threads
from falp.agents.common.log import Log
from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.learning.estimation import estimate_model, warn_of_gaps
from falp.agents.sampling.transitions import LoggedTransitions, Transitions
from falp.envs.adapters.resolve import model_of
from falp.envs.core import checks
from falp.envs.core.model import Model


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    seed: int
    transitions: Transitions | None  # the user's own sample, if one was given
    log: Log | None = None  # the user's own log, if the model was estimated from one

    @classmethod
    def of(cls, env: Any, discount: float | None, seed: int | None) -> "Job":
        seed = resolved_seed(seed)
        if isinstance(env, LoggedTransitions):
            warn_of_gaps(env.log)
            rng, discount = stream(Purpose.FIT, seed, Draw.STEPS), learning_discount(discount)
            with own_threads():
                return cls(estimate_model(env.log, discount, rng), seed, None, env.log)
        transitions = env if isinstance(env, Transitions) else None
        model = model_of(env if transitions is None else transitions.model, discount)
        if transitions is not None and model is not transitions.model:
            raise ValueError(
                f"discount is {discount}, but the transitions were sampled with "
                f"{transitions.model.discount}; pass the same discount to sample_transitions"
            )
        return cls(model, seed, transitions)

    def rng(self, draw: Draw, *keys: int) -> np.random.Generator:
        return stream(Purpose.FIT, self.seed, draw, *keys)


def resolved_seed(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**62)) if seed is None else seed


def learning_discount(discount: float | None) -> float:
    if discount is None:
        return defaults.DISCOUNT
    return checks.number("discount (when learning from steps)", discount, 0, 1, strict=True)
