"""`falp.bound`: choose the method that suits the problem, and say what it guarantees."""

from typing import Any

import numpy as np

from falp.agents.agent import Agent
from falp.agents.bounds.cutting import SETTLED, CuttingPlanes
from falp.agents.bounds.dual import martingale_dual
from falp.agents.bounds.result import Bound
from falp.agents.bounds.violation import climb, markov_chains, promising, worst
from falp.agents.evaluation import Behaviour, Score, behaviour_of, model_for_policy, stream
from falp.agents.lookahead import Greedy, affordable_share, backup, candidate_actions
from falp.agents.numerics import rms
from falp.agents.progress import progress_bar
from falp.agents.sampling import visited_states
from falp.agents.transitions import all_pairs, pair_count
from falp.agents.values import Value
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.identity import require_same_problem
from falp.envs.model import Model

_MAX_CHECKED_PAIRS = 2_000_000
_ALLOWANCE = 1e-4  # of a typical reward, for the Markov chains' correction
_STARTS = 1000
_POOR = 0.25


def bound(
    agent: Any, env: Any, seed: int | None = 0, *, episodes: int = 1000, inner: int = 512
) -> Bound:
    """An upper limit on the return that any policy can earn from the problem's start.

    Stopping problems use the martingale dual, on `episodes` fresh paths with `inner` successors at
    each date. Finite problems have every constraint checked. Others get a search for violated
    constraints, whose result is an estimate. `Bound.guaranteed` tells them apart.
    """
    model = model_for_policy(agent, env, None, "agent")
    seed = checks.optional_whole("seed", seed, 0)
    episodes = checks.whole("episodes", episodes, 2, 10_000_000)
    inner = checks.whole("inner", inner, 1, 65_536)
    value = None
    if isinstance(agent, Agent):
        require_same_problem(agent.model, model, "env", "fit the agent to this one")
        value = getattr(agent.fitted.policy, "value", None)
    return bound_policy(behaviour_of(agent, model, "agent"), value, model, seed, episodes, inner)


def bound_policy(
    decide: Behaviour,
    value: Value | None,
    model: Model,
    seed: int | None,
    episodes: int = 1000,
    inner: int = 512,
) -> Bound:
    rng = stream("bound", seed)
    finite = model.exact_outcomes and pair_count(model) <= _MAX_CHECKED_PAIRS
    with progress_bar("Bound", 1):
        if not finite and model.horizon is None:
            return _searched_bound(decide, value, model, rng)
        if value is None:
            raise ValueError("agent has no value function to bound with; fit an AdaptiveFALP")
        if finite:
            return _checked_bound(value, model, rng)
        if model.stop_action is None:
            return _Search(model, value, 0.0, rng).thorough()
        score = martingale_dual(model, value, seed, episodes, inner)
        return Bound(score.mean, score.stderr, "martingale dual", guaranteed=True)


def _from_start(policy: Greedy, violation: float, starts: Array | None) -> tuple[float, float]:
    """One lookahead from the start, plus the violation at every later step, and its error."""
    model = policy.model
    later = (model.effective_horizon - 1) * max(violation, 0.0)
    if (listed := model.initial_distribution()) is not None:
        return float(policy.best_scores(listed[0]) @ listed[1] + later), 0.0
    distinct, rows = np.unique(np.asarray(starts), axis=0, return_inverse=True)
    score = Score.of(policy.best_scores(distinct)[rows.ravel()])
    return score.mean + later, score.stderr if len(distinct) > 1 else 0.0


def _checked_bound(value: Value, model: Model, rng: np.random.Generator) -> Bound:
    states, actions = all_pairs(model)
    violation = (backup(model, value, states, actions, model.successors) - value(states)).max()
    policy = Greedy(model, value, actions[: int(model.action_rows.count)])
    limit, stderr = _from_start(policy, float(violation), model.initial_states(_STARTS, rng))
    return Bound(limit, stderr, "every constraint checked", True, {"violation": float(violation)})


def _searched_bound(
    decide: Behaviour, value: Value | None, model: Model, rng: np.random.Generator
) -> Bound:
    """The tighter of the bounds from the agent's value function and from one fitted to bound."""
    best, fitted, reward = _fitted_bound(decide, model, rng)
    greedy = Greedy(model, fitted, candidate_actions(model)).decide
    if _visits(greedy, model, rng)[1] > reward + _POOR * abs(reward):
        # The fit aims at where the policy goes, so a poor policy misleads it.
        second, _, reward = _fitted_bound(greedy, model, rng)
        best = min(best, second, key=lambda limit: limit.value)
    if value is not None:
        own = _Search(model, value, abs(reward), rng)
        # More search can only raise a limit, so one that is already looser needs none.
        if own.glance() < best.value:
            best = min(best, own.thorough(), key=lambda limit: limit.value)
    return best


def _visits(decide: Behaviour, model: Model, rng: np.random.Generator) -> tuple[Array, float]:
    """States that the policy visits, and its mean reward there."""
    visited = visited_states(model, decide, 2000 if model.batched else 500, rng)
    return visited, float(model.expected_rewards(visited, decide(visited)).mean())


def _fitted_bound(
    decide: Behaviour, model: Model, rng: np.random.Generator
) -> tuple[Bound, Value, float]:
    visited, reward = _visits(decide, model, rng)
    planes, results = CuttingPlanes(model, visited, abs(reward), rng), []
    for rounds in (int(np.clip(2 * model.state_rows.size, 9, 13)), 3, 3):
        fitted = planes.refine(rounds)
        search = _Search(model, fitted, abs(reward), rng, planes.tight_points)
        results.append((search.thorough(), fitted, reward))
        # What the thorough search finds goes back into the LP, if it costs the bound much.
        if planes.cut(fitted, search.found) < 3 * SETTLED * abs(reward):
            break
    return min(results, key=lambda result: result[0].value)


class _Search:
    """The bound from one value function, with its largest violation found two ways."""

    def __init__(
        self,
        model: Model,
        value: Value,
        typical_reward: float,
        rng: np.random.Generator,
        known: Array | None = None,
    ) -> None:
        self.rng, self.policy = rng, Greedy(model, value, candidate_actions(model))
        self.starts = model.initial_states(_STARTS, rng)
        self.known = np.empty((0, model.state_rows.size)) if known is None else known
        self.typical_reward = typical_reward or rms(value(self.starts)) / model.effective_horizon
        self.effort = affordable_share(model) * (1.0 if self.policy.closed_form else 0.5)

    def glance(self) -> float:
        count = 1000 if self.policy.closed_form else 50
        found = climb(
            self.policy, promising(self.policy, self.known, count, 8, self.rng), 3, self.rng
        )
        return _from_start(self.policy, float(found.violations.max()), self.starts)[0]

    def thorough(self) -> Bound:
        policy, rng, model = self.policy, self.rng, self.policy.model
        size = model.state_rows.size
        climbers, scanned = int(100 * size * self.effort) + 8, int(8000 * size * self.effort)
        known = rng.permutation(self.known)[: 2 * climbers]
        found = climb(policy, promising(policy, known, scanned, climbers, rng), 6, rng)
        allowance = _ALLOWANCE * self.typical_reward or 1e-12
        chains = promising(policy, known[:0], climbers * 4, climbers // 8 + 1, rng)
        by_chains, ends = markov_chains(policy, chains, 300, allowance, rng)
        # The last climb also looks between the candidate actions.
        finer = Greedy(model, policy.value, candidate_actions(model, refinement=4))
        leaders = np.vstack([worst(found, climbers // 8 + 1).points, ends.points])
        last = climb(finer, promising(finer, leaders, 1, 0, rng), 12, rng)
        self.found = np.vstack([last.points, found.points])
        by_search = float(max(last.violations.max(), found.violations.max()))
        limit, stderr = _from_start(finer, max(by_chains, by_search), self.starts)
        details = {"violation_by_chains": by_chains, "violation_by_search": by_search}
        return Bound(limit, stderr, "constraint-violation search", False, details)
