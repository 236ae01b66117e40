"""Warnings about a fit that runs, but is not going the way that the user would want."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from falp.agents.common.fit import Fit, Record
from falp.agents.common.protocols import Policy
from falp.agents.policies.candidates import searches
from falp.agents.policies.constant import best_constant, returns_on_few_paths
from falp.agents.sampling.evaluation import Score
from falp.envs.core import notices

_SLOW_SECONDS = 300
_USUAL_ITERATIONS = 8  # an agent that plans more may well converge sooner
_FAR_WORSE = 0.25  # a share of the constant action's return


def warned_of_slowness(history: Sequence[Record], remaining: int) -> bool:
    """Warn if the remaining iterations, at the pace of the last, will end after five minutes."""
    seconds = [0.0, *(record.seconds for record in history)]
    expected = seconds[-1] + (seconds[-1] - seconds[-2]) * min(remaining, _USUAL_ITERATIONS)
    if not remaining or expected <= _SLOW_SECONDS:
        return False
    notices.warn(
        f"At this pace the fit will take about {expected / 60:.0f} minutes, or more. To shorten "
        "it, set time_limit, or lower n_constraints and n_features.",
        RuntimeWarning,
        stacklevel=4,
    )
    return True


def warn_if_worse_than_constant(policy: Policy, seed: int) -> None:
    (constant, theirs), own = (
        best_constant(policy.problem, seed),
        returns_on_few_paths(policy, seed),
    )
    behind = Score.of(theirs - own)
    if behind.mean > _FAR_WORSE * abs(theirs.mean()) + 2 * behind.stderr:
        notices.warn(
            f"The fitted policy returns about {own.mean():.4g}, and always taking the action "
            f"{np.array2string(constant.action.round(3), threshold=6)} returns "
            f"{theirs.mean():.4g}. Raise n_features and n_constraints, narrow the spaces, or try "
            "AdaptiveFALP with its defaults.",
            RuntimeWarning,
            stacklevel=4,
        )


def worth_checking(fit: Fit[Any, Any]) -> bool:
    """Whether to simulate the final policy: if the fit did so anyway, or it has several actions."""
    problem = fit.policy.problem
    simulated = fit.history[-1].validation is not None or searches(problem)
    return (
        simulated
        and problem.effort.simulates_cheaply
        and not (problem.stopping or problem.estimated)
    )
