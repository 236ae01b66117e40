"""An estimated bound for a problem with a horizon, and no stopping or finite form to go by.

If date t's violations are at most e_t, the best return is at most the lookahead's score at the
start plus the discounted sum of the later e_t.
"""

import math
import warnings
from contextlib import suppress

import numpy as np

from falp.agents.bounds.quadrature import finer_violation
from falp.agents.bounds.result import SEARCH, Bound
from falp.agents.bounds.violation import Found, climb, scattered, violations_at
from falp.agents.common.errors import SolverError
from falp.agents.common.protocols import Behaviour, Value
from falp.agents.common.streams import Purpose
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.lp.backward import BackwardLP
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.candidates import affordable_share, candidate_actions
from falp.agents.sampling.evaluation import simulate
from falp.agents.sampling.states import path_states, with_a_choice
from falp.agents.sampling.transitions import draw_transitions
from falp.envs.core.checks import Array
from falp.envs.core.model import Model, dates_of, overrides
from falp.envs.core.starts import starts_of

_FEATURES, _STATES_A_DATE = 150, 2000
_BANDWIDTHS = (0.5, 2.0)
_WORTH_HAVING = 0.25  # the widest gap to the policy's return, as a share of its size


def dated_bound(
    decide: Behaviour, value: Value | None, model: Model, rng: np.random.Generator
) -> Bound:
    """The tighter estimate, from the agent's values or from a hard LP, if it is worth having."""
    candidates = [] if value is None else [value]
    if model.state_rows.bounded or overrides(model, "states_at"):
        with suppress(SolverError):
            candidates.append(_hard_fit(model, rng))
        limit = min(
            (_estimate(model, each, rng) for each in candidates),
            key=lambda b: b.value,
            default=None,
        )
        earned = simulate(decide, model, 200, int(rng.integers(2**62)), Purpose.BOUND).returns
        if limit and limit.value - earned.mean() <= _WORTH_HAVING * np.abs(earned).mean():
            return limit
    warnings.warn(
        "There is no useful bound for this problem and policy, so the bound is infinite. With a "
        "horizon, a tight one needs a finite model with noise_cases, a stop_action, or a states_at "
        "that keeps to the states that can be reached.",
        stacklevel=4,
    )
    return Bound(math.inf, 0.0, "none", guaranteed=False)


def _hard_fit(model: Model, rng: np.random.Generator) -> Value:
    """The paper's LP date by date, with rows up to the edges and relevance where paths go."""
    dates = model.horizon or 1
    count = dates * max(int(_STATES_A_DATE * affordable_share(model) ** 0.25), 300)

    def spread(count: int, rng: np.random.Generator) -> Array:
        states = model.states_at(scattered(count, model.state_rows.size, rng))
        states[:, -1] = np.arange(count) % dates
        return with_a_choice(model, states, rng)

    sample = draw_transitions(model, count, int(rng.integers(2**62)), spread)
    coordinates = Coordinates.suited(model, sample.states)
    basis = Basis.drawn(Fourier(_BANDWIDTHS), _FEATURES, coordinates, rng)
    relevance = path_states(model, None, count // 4, rng)
    return BackwardLP(basis, sample, None).solve(relevance).policy.value


def _estimate(model: Model, value: Value, rng: np.random.Generator) -> Bound:
    bellman, dates, size = Bellman(model, value), model.horizon or 1, model.state_rows.size
    starts, worst_of_date = starts_of(model, rng, 5000), np.zeros(dates)
    effort = max(affordable_share(model), 0.1)
    # Climbers start from the worst of a scan at every date.
    scan = scattered(int(2000 * effort) * dates, size, rng)
    scan[:, -1] = (np.arange(len(scan)) % dates + 0.5) / dates
    by_date = violations_at(bellman, scan).reshape(-1, dates)
    leaders = (np.argsort(-by_date, axis=0)[:4] * dates + np.arange(dates)).ravel()
    finer = Bellman(model, value, candidate_actions(model, refinement=4))
    start = Found(scan[leaders], violations_at(finer, scan[leaders]))
    found = climb(finer, start, 8, rng, fixed=1)
    np.maximum.at(worst_of_date, dates_of(model, model.states_at(found.points)), found.violations)
    _, error = finer_violation(bellman, rng.permutation(found.points), starts.states, rng)
    mean, stderr = starts.mean(finer(starts.states))
    later = (worst_of_date[1:] * model.discount ** np.arange(1, dates)).sum()
    details = {"violation_by_search": float(worst_of_date.max()), "quadrature_error": error}
    limit = mean + later + error * model.effective_horizon
    return Bound(float(limit), stderr, SEARCH, False, details)
