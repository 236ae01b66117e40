"""Scores on validation paths, which `evaluate` never draws, for choices made during a fit."""

import math

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.protocols import Policy
from falp.agents.common.streams import Purpose
from falp.agents.policies.candidates import affordable_share
from falp.agents.sampling.evaluation import simulate
from falp.envs.core.checks import Array

_PILOT_SHARE, _LEAST_PILOT = 0.125, 20


def validation_returns(
    policy: Policy, seed: int, known: Array | None = None, pilot: bool = False
) -> Array:
    """The returns on all the paths, of which the first may be `known`, or on a `pilot` few."""
    problem = policy.problem
    episodes = defaults.validation_episodes(problem, affordable_share(problem))
    first = max(int(_PILOT_SHARE * episodes), _LEAST_PILOT)
    # A short list is not worth splitting, since every step costs something however few its paths.
    counts = [episodes] if episodes < 3 * first else [first, episodes - first]
    negligible = problem.effort.negligible_discount
    returns = np.empty(0) if known is None or len(known) not in np.cumsum(counts) else known
    for part, count in enumerate(counts[: 1 if pilot else 2]):
        if len(returns) == sum(counts[:part]):
            score = simulate(
                policy.decide, problem, count, 2 * seed + part, Purpose.VALIDATION, negligible
            )
            returns = np.append(returns, score.returns)
    return returns


def relative_gain(new: float, old: float) -> float:
    if old == 0:
        return 0.0 if new == 0 else math.copysign(math.inf, new)
    return (new - old) / abs(old)
