"""From a log to a model.

A hard constraint on one noisy successor would be biased upwards, so the expectation is estimated
first: by counting if states are labels, and otherwise by regression.
"""

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.transitions import Transitions
from falp.agents.learning.counting import counted_model
from falp.agents.learning.coverage import is_tabular
from falp.agents.learning.model import LearnedModel
from falp.agents.learning.regression import regressed_model
from falp.agents.learning.use import Use
from falp.envs.core.describe import describe
from falp.envs.core.problem import Problem

_SHORT_EPISODE = 50  # steps


def estimate_problem(
    log: Transitions,
    discount: float,
    rng: np.random.Generator,
    use: Use = Use.ACTING,
    earlier: Problem | None = None,
) -> Problem:
    """An `earlier` estimate, from part of the log, saves training."""
    discount = discount if discount < 1 else _nearly_one(log, use)
    if is_tabular(log):
        return describe(counted_model(log, discount, use))
    last = earlier.model if earlier and isinstance(earlier.model, LearnedModel) else None
    return describe(regressed_model(log, discount, use, last, rng))


def require_endings(ended: bool) -> None:
    if not ended:
        raise ValueError(
            "discount is 1, but no episode has ended. Use a discount below 1, such as 0.99."
        )


def _nearly_one(log: Transitions, use: Use) -> float:
    """The discount that stands for 1, at which an error could make a cycle pay without end.

    It is nearest to 1 where errors are small and have few steps in which to add up.
    """
    if use is not Use.EXPLORING and log.terminated.any() and is_tabular(log):
        return 0.9999
    if use is not Use.EXPLORING and log.terminated.mean() > 1 / _SHORT_EPISODE:
        return 0.999
    return defaults.DISCOUNT
