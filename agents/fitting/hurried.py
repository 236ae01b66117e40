"""What stands in for the first iterate when a fit's time limit passes before it is done."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from falp.agents.common.errors import SolverError
from falp.agents.common.fit import Fit, Iterate
from falp.agents.fitting.job import Job
from falp.agents.policies.candidates import candidate_actions, searches
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import ZeroValue
from falp.envs.core import deadline
from falp.envs.core.problem import Problem

_MYOPIC = "myopic"
_SECONDS, _FEATURES, _ROWS, _ROWS_PER_DATE = 3.0, 30, 3000, 200


def hurried_sizes(
    problem: Problem, n_features: int | None, n_constraints: int | None
) -> tuple[int, int]:
    """The features and rows of a very small fit, which are never more than the user asked for."""
    rows = max(_ROWS, _ROWS_PER_DATE * problem.dates)
    return min(n_features or _FEATURES, _FEATURES), min(n_constraints or rows, rows)


def hurried_iterate(
    job: Job, rows: int | None, small_fit: Callable[[Job], Iterator[Iterate[Any, Any]]]
) -> Iterate[Any, Any]:
    """The first iterate of `small_fit` or, if that is slow too, the best immediate reward."""
    problem, sample = job.problem, job.transitions and job.transitions.part(slice(rows))
    with deadline.within(_SECONDS), suppress(deadline.OutOfTime, SolverError):
        return next(small_fit(replace(job, transitions=sample)))
    myopic = Greedy(problem, ZeroValue(), candidate_actions(problem), None, searches(problem))
    return Iterate(myopic, None, {"stage": _MYOPIC})


def is_myopic(fit: Fit[Any, Any]) -> bool:
    """Whether time ran out before any values were fitted, which leaves nothing to go on from."""
    return fit.state is None and fit.history[-1].stage == _MYOPIC
