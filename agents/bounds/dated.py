"""An estimated bound for a problem with a horizon, and no stopping or finite form to go by.

If date t's violations are at most e_t, the best return is at most the lookahead's score at the
start plus the discounted sum of the later e_t.
"""

import math
from contextlib import suppress

import numpy as np

from falp.agents.bounds.estimate import is_far, policy_returns
from falp.agents.bounds.quadrature import finer_violation
from falp.agents.bounds.result import SEARCH, Bound
from falp.agents.bounds.violation import Found, climb, refined, scattered, violations_at
from falp.agents.common.errors import SolverError
from falp.agents.common.protocols import Behaviour, Value
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.lp.backward import BackwardLP
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.candidates import affordable_share
from falp.agents.sampling.pairs import draw_transitions
from falp.agents.sampling.states import path_states, with_a_choice
from falp.envs.core import notices
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_FEATURES, _STATES_PER_DATE = 150, 2000
_BANDWIDTHS = (0.5, 2.0)


def dated_bound(
    decide: Behaviour, value: Value | None, problem: Problem, rng: np.random.Generator
) -> Bound:
    """The tighter estimate, from the agent's values or from a hard LP, if it is worth having."""
    candidates = [] if value is None else [value]
    if problem.can_sample_states:
        with suppress(SolverError):
            candidates.append(_hard_fit(problem, rng))
        limit = min(
            (_estimate(problem, each, rng) for each in candidates),
            key=lambda b: b.value,
            default=None,
        )
        if limit and not is_far(limit, policy_returns(decide, problem, rng, 200)):
            return limit
    notices.warn(
        "There is no useful bound for this problem and policy, so the bound is infinite. With a "
        "horizon, a tight one needs a finite model with noise_cases, a stop_action, or a states_at "
        "that keeps to the states that can be reached.",
        stacklevel=4,
    )
    return Bound(math.inf, 0.0, "none", guaranteed=False)


def _hard_fit(problem: Problem, rng: np.random.Generator) -> Value:
    """The paper's LP date by date, with rows up to the edges and relevance where paths go."""
    dates = problem.dates
    count = dates * max(int(_STATES_PER_DATE * affordable_share(problem) ** 0.25), 300)

    def spread(count: int, rng: np.random.Generator) -> Array:
        states = problem.model.states_at(scattered(count, problem.state_rows.size, rng))
        states[:, -1] = np.arange(count) % dates
        return with_a_choice(problem, states, rng)

    sample = draw_transitions(problem, count, int(rng.integers(2**62)), spread)
    coordinates = Coordinates.suited(problem, sample.states)
    basis = Basis.drawn(Fourier(_BANDWIDTHS), _FEATURES, coordinates, rng)
    relevance = path_states(problem, None, count // 4, rng)
    return BackwardLP(basis, sample, None).solve(relevance).policy.value


def _estimate(problem: Problem, value: Value, rng: np.random.Generator) -> Bound:
    bellman, dates, size = Bellman(problem, value), problem.dates, problem.state_rows.size
    starts, worst_of_date = problem.starts(rng, 5000), np.zeros(dates)
    effort = max(affordable_share(problem), 0.1)
    # Climbers start from the worst of a scan at every date.
    scan = scattered(int(2000 * effort) * dates, size, rng)
    scan[:, -1] = (np.arange(len(scan)) % dates + 0.5) / dates
    by_date = violations_at(bellman, scan).reshape(-1, dates)
    leaders = (np.argsort(-by_date, axis=0)[:4] * dates + np.arange(dates)).ravel()
    finer = refined(bellman)
    start = Found(scan[leaders], violations_at(finer, scan[leaders]))
    found = climb(finer, start, 8, rng, fixed=1)
    np.maximum.at(
        worst_of_date, problem.dates_of(problem.model.states_at(found.points)), found.violations
    )
    _, error = finer_violation(bellman, rng.permutation(found.points), starts.states, rng)
    mean, stderr = starts.mean(finer(starts.states))
    later = (worst_of_date[1:] * problem.discount ** np.arange(1, dates)).sum()
    details = {"violation_by_search": float(worst_of_date.max()), "quadrature_error": error}
    limit = mean + later + error * problem.effective_horizon
    return Bound(float(limit), stderr, SEARCH, False, details)
