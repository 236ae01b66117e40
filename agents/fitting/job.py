"""The input of one call to `fit` or `partial_fit`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents.common.streams import Draw, Purpose, stream
from falp.agents.sampling.transitions import Transitions
from falp.envs.adapters.resolve import model_of
from falp.envs.core.model import Model


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    seed: int
    transitions: Transitions | None  # the user's own sample, if one was given

    @classmethod
    def of(cls, env: Any, discount: float | None, seed: int | None) -> "Job":
        transitions = env if isinstance(env, Transitions) else None
        model = model_of(env if transitions is None else transitions.model, discount)
        if transitions is not None and model is not transitions.model:
            raise ValueError(
                f"discount is {discount}, but the transitions were sampled with "
                f"{transitions.model.discount}; pass the same discount to sample_transitions"
            )
        seed = int(np.random.default_rng().integers(2**62)) if seed is None else seed
        return cls(model, seed, transitions)

    def rng(self, draw: Draw, *keys: int) -> np.random.Generator:
        return stream(Purpose.FIT, self.seed, draw, *keys)
