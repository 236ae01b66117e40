"""An estimated bound, for problems whose constraints cannot all be checked.

If r(s, a) + discount * E V(s') - V(s) is at most e everywhere, then V shifted up by
e / (1 - discount) lies above the optimal value. Here e comes from a search.

With a horizon, let date t's violations be at most e_t. The best return is then at most the
lookahead's score at the start plus the discounted sum of the later e_t.
"""

import math
from contextlib import suppress

import numpy as np

from falp.agents.bounds import SEARCH, Bound
from falp.agents.bounds.cutting import SETTLED, CuttingPlanes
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
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import Fourier
from falp.agents.fit import Behaviour, Value
from falp.agents.lp.backward import BackwardLP
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.search import affordable_share
from falp.agents.policies.values import ZeroValue
from falp.agents.runtime.numerics import SolverError, rms
from falp.agents.runtime.streams import Purpose
from falp.agents.simulation.pairs import draw_transitions
from falp.agents.simulation.returns import Score, simulate
from falp.agents.simulation.states import path_states, visited_states, with_a_choice
from falp.envs.core import Array, Problem, notices
from falp.envs.core.starts import Starts

_ALLOWANCE = 1e-4  # of a typical reward, for the Markov chains' correction
_STARTS = 5000
_PATHS, _FAR = 40, 0.25  # to estimate the policy's return, and a wide gap as a share of its size
_POOR = 0.25  # a policy is poor if its mean reward is this share below another's
_FEATURES, _STATES_PER_DATE = 150, 2000
_BANDWIDTHS = (0.5, 2.0)


def estimated_bound(
    decide: Behaviour, value: Value | None, problem: Problem, rng: np.random.Generator
) -> Bound:
    """The tightest bound from a function fitted to bound, the agent's own, and a constant."""
    visited, reward = _visits(decide, problem, rng)
    best, fitted = _fitted_bound(problem, decide, visited, abs(reward), rng)
    # The fit aims at where the policy goes, so a poor policy misleads it.
    greedy = Bellman(problem, fitted).best_actions
    visited, greedy_reward = _visits(greedy, problem, rng)
    if greedy_reward > reward + _POOR * abs(reward):
        reward = greedy_reward
        second, _ = _fitted_bound(problem, greedy, visited, abs(reward), rng)
        best = min(best, second, key=lambda limit: limit.value)
    for other in filter(None, [value, _trivial_value(problem, rng)]):
        search = ViolationSearch(problem, other, abs(reward), rng)
        # More search can only raise a limit, so one that is already looser needs none.
        if search.quick() < best.value:
            best = min(best, search.thorough(), key=lambda limit: limit.value)
    return best


def warn_if_far(
    limit: Bound, decide: Behaviour, problem: Problem, rng: np.random.Generator
) -> None:
    if is_far(limit, earned := policy_returns(decide, problem, rng, _PATHS)):
        notices.warn(
            f"The estimated bound, {limit.value:.4g}, is far from the policy's return of about "
            f"{earned.mean():.4g}. Either the policy is poor, or the estimate is loose. A "
            "states_at that keeps to the states that can be reached tightens it.",
            stacklevel=3,
        )


def policy_returns(
    decide: Behaviour, problem: Problem, rng: np.random.Generator, paths: int
) -> Array:
    return simulate(decide, problem, paths, int(rng.integers(2**62)), Purpose.BOUND, 0.01).returns


def is_far(limit: Bound, returns: Array) -> bool:
    earned = Score.of(returns)
    return bool(limit.value - earned.mean > _FAR * np.abs(returns).mean() + 2 * earned.stderr)


def _trivial_value(problem: Problem, rng: np.random.Generator) -> Value:
    """The return from earning the highest reward at every step."""
    myopic = Bellman(problem, ZeroValue())
    found = climb(
        myopic, promising(myopic, np.empty((0, problem.state_rows.size)), 200, 8, rng), 8, rng
    )
    return lambda states: np.full(len(states), found.violations.max() * problem.effective_horizon)


def _visits(decide: Behaviour, problem: Problem, rng: np.random.Generator) -> tuple[Array, float]:
    """States that the policy visits, and its mean reward there."""
    visited = visited_states(problem, decide, 2000 if problem.batched else 500, rng)
    return visited, float(problem.mean_rewards(visited, decide(visited)).mean())


def _fitted_bound(
    problem: Problem, decide: Behaviour, visited: Array, reward: float, rng: np.random.Generator
) -> tuple[Bound, Value]:
    planes, results = CuttingPlanes(problem, decide, visited, reward, rng), []
    for rounds in (int(np.clip(2 * problem.state_rows.size, 9, 13)), 3, 3):
        fitted = planes.refine(rounds)
        search = ViolationSearch(problem, fitted, reward, rng, planes.tight_points)
        results.append((search.thorough(), fitted))
        # What the thorough search finds goes back into the LP, if it costs the bound much.
        if planes.cut(fitted, search.found) < 3 * SETTLED * reward:
            break
    return min(results, key=lambda result: result[0].value)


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
        self.rng, self.bellman = rng, Bellman(problem, value)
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
        bellman, rng, problem = self.bellman, self.rng, self.bellman.problem
        size = problem.state_rows.size
        climbers, scanned = int(100 * size * self.effort) + 8, int(8000 * size * self.effort)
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
