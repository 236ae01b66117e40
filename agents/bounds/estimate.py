"""An estimated bound, for problems whose constraints cannot all be checked.

If r(s, a) + discount * E V(s') - V(s) is at most e everywhere, then V shifted up by
e / (1 - discount) lies above the optimal value. Here e comes from a search.

With a horizon, let date t's violations be at most e_t. The best return is then at most the
lookahead's score at the start plus the discounted sum of the later e_t.

The shift is that of the paper's lower bound (Pakiman, Nadarajah, Soheili and Lin, "Self-guided
Approximate Linear Programs", 2021). `violation.py` has the searches.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from falp.agents.bounds import SEARCH, Bound, LooseBoundWarning, no_bound
from falp.agents.bounds.cutting import VIOLATION_TOLERANCE, CuttingPlanes, policy_visits
from falp.agents.bounds.violation import (
    Found,
    climb,
    finer_violation,
    markov_chains,
    promising,
    refined,
    scattered,
    violations_at,
    worst,
)
from falp.agents.core.fit import Behaviour, Value
from falp.agents.core.streams import Purpose
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import Fourier
from falp.agents.lp.backward import BackwardLP
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.constant import scanned_constant
from falp.agents.policies.search import affordable_share, lookahead_steps, searches
from falp.agents.policies.values import ZeroValue
from falp.agents.simulation.pairs import draw_transitions
from falp.agents.simulation.rollouts import simulate
from falp.agents.simulation.states import path_states, with_a_choice
from falp.envs.core import Array, Problem
from falp.envs.core.starts import Starts
from falp.utils import deadline, notices
from falp.utils.numerics import SolverError, rms

# The Markov chains' correction may be this share of a typical reward.
_ALLOWANCE = 1e-4
_STARTS = 5000
# The policy's return is estimated on this many paths, or half as many if a lookahead searches.
_PATHS = 200
# A bound is loose if it exceeds that return by this share of its size.
_LOOSE = 0.1
# It is useless if it does so by this share.
_USELESS = 0.25
# A policy is poor if its mean reward is this many typical rewards below another's.
_POOR = 0.25
# Work is one lookahead's rows of `step`, times the entries of the state and the dates. With more
# work than this, a search that looks useless is given up.
_COSTLY = 600
# With more than this, none is begun.
_UNAFFORDABLE = 3000
# The fit gets this share of a time limit. The rest is for the search on the fitted function.
_FITTING_SHARE = 0.4
_ADVICE = (
    "A bound is proved if the model is finite and lists its noise_cases, is a stopping problem, or "
    "is a falp.Coupled of finite parts. An estimate needs few state entries, and a states_at that "
    "keeps to the states that can be reached. To compare with a rule of yours, use evaluate."
)
# These are the sizes of the LP for a problem with a horizon.
_FEATURES = 150
_STATES_PER_DATE = 2000
_BANDWIDTHS = (0.5, 2.0)


def searched_bound(
    decide: Behaviour | None,
    value: Value | None,
    problem: Problem,
    rng: np.random.Generator,
    time_limit: float | None,
    insist: bool,
) -> Bound:
    """The tightest estimate, or a warning. Unless it must `insist`, it soon gives up if in vain."""
    entries = problem.state_rows.size - (problem.horizon is not None)
    work = 0 if problem.affine or insist else lookahead_steps(problem) * entries
    if not problem.can_sample_states:
        return no_bound("The states are unbounded, and the model has no states_at", _ADVICE)
    if work * max(problem.dates / 10, 1) > _UNAFFORDABLE:
        cause = "A search of this many states and actions would take minutes, and end far off"
        return no_bound(cause, f"{_ADVICE} To search anyway, pass time_limit=120, say.")
    behaviour = decide or scanned_constant(problem, rng).decide
    limits = list[Bound]()
    paths = _PATHS // 2 if searches(problem) else _PATHS
    seed = int(rng.integers(2**62))
    earned = simulate(behaviour, problem, paths, seed, Purpose.BOUND, 0.01)
    size = np.abs(earned.returns).mean()
    loose, useless = earned.mean + _LOOSE * size, earned.mean + _USELESS * size + 2 * earned.stderr
    with deadline.within(time_limit or math.inf), suppress(deadline.OutOfTime, SolverError):
        if problem.horizon is not None:
            limits.extend(_dated_estimates(value, problem, rng))
        else:
            ceiling = useless if decide and work > _COSTLY else math.inf
            seconds = _FITTING_SHARE * (time_limit or math.inf)
            limits.extend(_estimates(behaviour, value, problem, rng, ceiling, seconds))
    best = min(limits, key=lambda limit: limit.value, default=None)
    if best is None and time_limit is not None:
        return no_bound("The search ran out of time", f"Raise time_limit. {_ADVICE}")
    if best is None or (decide and problem.horizon and best.value > useless):
        cause = f"The estimate stays far above the policy's return of about {earned.mean:.4g}"
        return no_bound(cause, _ADVICE)
    if decide and best.value > loose:
        notices.warn(
            f"The estimated bound, {best.value:.4g}, is far from the policy's return of about "
            f"{earned.mean:.4g}. Either the policy is poor, or the estimate is loose. {_ADVICE}",
            LooseBoundWarning,
            stacklevel=5,
        )
    return best


def _estimates(
    decide: Behaviour,
    value: Value | None,
    problem: Problem,
    rng: np.random.Generator,
    ceiling: float,
    seconds: float,
) -> Iterator[Bound]:
    """Yield bounds from a function that is fitted for that, the agent's own, and a constant."""
    planes = CuttingPlanes(problem, decide, rng)
    best = math.inf
    for attempt in range(2):
        for rounds in (int(np.clip(2 * problem.state_rows.size, 9, 13)), 3, 3):
            with deadline.within(seconds):
                fitted = planes.refine(rounds, ceiling)
            if fitted is None:
                return
            search = ViolationSearch(
                problem, fitted, planes.typical_reward, rng, planes.tight_points
            )
            yield (limit := search.thorough())
            best = min(best, limit.value)
            # What the thorough search finds goes back into the LP, if it costs the bound much.
            if planes.cut(fitted, search.found) < 3 * VIOLATION_TOLERANCE * planes.typical_reward:
                break
        # The fit aims at where the policy goes, so a poor policy misleads it.
        assert fitted is not None
        greedy = Bellman(problem, fitted).best_actions
        gain = (
            0.0 if attempt else policy_visits(greedy, problem, rng)[1].mean() - planes.mean_reward
        )
        if gain <= _POOR * planes.typical_reward:
            break
        planes = CuttingPlanes(problem, greedy, rng)
    for other in filter(None, [value, _trivial_value(problem, rng)]):
        search = ViolationSearch(problem, other, planes.typical_reward, rng, planes.visited[:64])
        # More search can only raise a limit, so one that is already looser needs none.
        if search.quick() < best:
            yield search.thorough()


def _dated_estimates(
    value: Value | None, problem: Problem, rng: np.random.Generator
) -> Iterator[Bound]:
    """Yield bounds from the agent's values, and from an LP with hard constraints."""
    if value is not None:
        yield _estimate(problem, value, rng)
    yield _estimate(problem, _hard_fit(problem, rng), rng)


def _trivial_value(problem: Problem, rng: np.random.Generator) -> Value:
    """The return from earning the highest reward at every step."""
    myopic = Bellman(problem, ZeroValue())
    found = climb(
        myopic, promising(myopic, np.empty((0, problem.state_rows.size)), 200, 8, rng), 8, rng
    )
    return lambda states: np.full(len(states), found.violations.max() * problem.effective_horizon)


def _from_start(bellman: Bellman, violation: float, starts: Starts) -> tuple[float, float]:
    """One lookahead from the start, plus the violation at every later step, and its error."""
    mean, stderr = starts.mean(bellman(starts.states))
    return mean + (bellman.problem.effective_horizon - 1) * max(violation, 0.0), stderr


class ViolationSearch:
    """The bound from one value function, with its largest violation found two ways."""

    def __init__(
        self,
        problem: Problem,
        value: Value,
        typical_reward: float,
        rng: np.random.Generator,
        known: Array | None = None,
    ) -> None:
        self.rng = rng
        self.bellman = Bellman(problem, value)
        self.starts = problem.starts(rng, _STARTS)
        self.known = np.empty((0, problem.state_rows.size)) if known is None else known
        self.typical_reward = (
            typical_reward or rms(value(self.starts.states)) / problem.effective_horizon
        )
        self.effort = affordable_share(problem) * (1.0 if self.bellman.closed_form else 0.5)

    def quick(self) -> float:
        count = 1000 if self.bellman.closed_form else 50
        found = climb(
            self.bellman, promising(self.bellman, self.known, count, 8, self.rng), 3, self.rng
        )
        return _from_start(self.bellman, float(found.violations.max()), self.starts)[0]

    def thorough(self) -> Bound:
        bellman = self.bellman
        rng = self.rng
        problem = self.bellman.problem
        size = problem.state_rows.size
        climbers = int(100 * size * self.effort) + 8
        scanned = int(8000 * size * self.effort)
        known = rng.permutation(self.known)[: 2 * climbers]
        found = climb(bellman, promising(bellman, known, scanned, climbers, rng), 6, rng)
        allowance = _ALLOWANCE * self.typical_reward or 1e-12
        chains = promising(bellman, known[:0], climbers * 4, climbers // 8 + 1, rng)
        by_chains, ends = markov_chains(bellman, chains, 300, allowance, rng)
        # The last climb also looks between the candidate actions.
        finer = refined(bellman)
        leaders = np.vstack([worst(found, climbers // 8 + 1).points, ends.points])
        last = climb(finer, promising(finer, leaders, 1, 0, rng), 12, rng)
        self.found = np.vstack([last.points, found.points])
        by_search = float(max(last.violations.max(), found.violations.max()))
        points = np.vstack([worst(last, 8).points, rng.permutation(self.found)])
        finely, error = finer_violation(bellman, points, self.starts.states, rng)
        limit, stderr = _from_start(finer, max(by_chains, by_search, finely), self.starts)
        details = {"violation_by_chains": by_chains, "violation_by_search": by_search}
        details |= {"violation_by_finer_quadrature": finely, "quadrature_error": error}
        return Bound(limit + error, stderr, SEARCH, False, details)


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
    bellman = Bellman(problem, value)
    dates = problem.dates
    size = problem.state_rows.size
    starts = problem.starts(rng, 5000)
    worst_of_date = np.zeros(dates)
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
