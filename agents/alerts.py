"""Warnings about a fit that runs, but is not going the way that the user would want."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents import defaults
from falp.agents.fit import Fit, Record
from falp.agents.policies.constant import best_constant, returns_on_few_paths
from falp.agents.policies.search import searches
from falp.agents.runtime.machine import own_threads
from falp.agents.simulation.returns import Score
from falp.envs.core import notices

_SLOW_SECONDS = 300
_USUAL_ITERATIONS = 8  # an agent that plans more may well converge sooner
_FAR_WORSE = 0.25  # a share of the constant action's return


@dataclass
class Pace:
    last: int  # the iteration with which the fit will end, at the latest
    warned: bool = False

    def warn_if_slow(self, history: Sequence[Record]) -> None:
        """Warn once if the rest, at the pace of the last iteration, will end after five minutes."""
        seconds, remaining = [0.0, *(each.seconds for each in history)], self.last - len(history)
        expected = seconds[-1] + (seconds[-1] - seconds[-2]) * min(remaining, _USUAL_ITERATIONS)
        if remaining > 0 and expected > _SLOW_SECONDS and not self.warned:
            self.warned = True
            notices.warn(
                f"At this pace the fit will take about {expected / 60:.0f} minutes, or more. To "
                "shorten it, set time_limit, or lower n_constraints and n_features.",
                RuntimeWarning,
                stacklevel=7,
            )


def check_policy(fit: Fit[Any, Any]) -> None:
    """Simulate the final policy, if the fit did so anyway or it has several actions."""
    problem = fit.policy.problem
    simulated = fit.history[-1].validation is not None or searches(problem)
    if problem.stopping or problem.estimated or fit.history[-1].error is not None:
        return
    if not (simulated and defaults.effort(problem).simulates_cheaply):
        return
    with own_threads():
        constant, theirs = best_constant(problem, fit.seed)
        own = returns_on_few_paths(fit.policy, fit.seed)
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
