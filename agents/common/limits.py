"""Size limits, checked before anything large is allocated."""

import numpy as np

from falp.agents.common.machine import free_memory
from falp.envs.core.problem import Problem

MAX_FEATURES = 5_000
MAX_CONSTRAINTS = 50_000_000
MAX_ACTION_ENTRIES = 60


def require_memory(
    what: str, needed: float, remedy: str = "Lower n_features or n_constraints"
) -> None:
    available = free_memory()
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is free. {remedy}."
        )


def require_discounting(problem: Problem) -> None:
    if problem.effective_horizon == np.inf:
        raise ValueError(
            "discount is 1, which needs a horizon, or a finite problem whose episodes end and "
            "solve_exact or AdaptiveFALP. Otherwise use a discount below 1, such as 0.999."
        )
