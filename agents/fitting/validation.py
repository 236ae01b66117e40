"""Scores on validation paths, which `evaluate` never draws, for choices made during a fit."""

import math

from falp.agents.common import defaults
from falp.agents.common.protocols import Policy
from falp.agents.common.streams import Purpose
from falp.agents.policies.candidates import affordable_share
from falp.agents.sampling.evaluation import Score, simulate


def validation_score(policy: Policy, seed: int) -> Score:
    model = policy.model
    episodes = defaults.validation_episodes(model, affordable_share(model))
    negligible = 0.05 if model.learned else 0.01  # an estimate is not worth following so far
    return simulate(policy.decide, model, episodes, seed, Purpose.VALIDATION, negligible)


def relative_gain(new: float, old: float) -> float:
    if old == 0:
        return 0.0 if new == 0 else math.copysign(math.inf, new)
    return (new - old) / abs(old)
