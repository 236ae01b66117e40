"""Which of two policies to keep, judged on validation paths that `evaluate` never draws."""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.fit import Fit, Policy
from falp.agents.core.streams import Purpose
from falp.agents.grid.policy import GridPolicy, steps_per_decision
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.search import affordable_share, lookahead_steps, searches
from falp.agents.simulation.rollouts import Score, path_length, simulate
from falp.envs.core import Array

_PILOT_SHARE, _LEAST_PILOT = 0.125, 20  # of the paths, which are tried first
# Where each decision is a search: the rows of `step` that all the paths may take, and the fewest.
_SEARCHED_ROWS, _SEARCHED_PATHS = 9e6, 24
# The same for a grid's lookahead: the rows, and the most paths.
_GRID_ROWS, _MOST_PATHS = 3e6, 2000
# Each step of such a lookahead has a large overhead, so a long path is cut off at this discount.
_LONG_PATH, _SOON_NEGLIGIBLE = 400, 0.1
# The standard errors by which a candidate may be behind. One ruinous path among many ordinary ones
# puts it behind by just one, however large the ruin, so this must be less.
_DOUBT = 0.75
# Gains on the other paths can hide such a ruin, so on common paths a share of the return caps that.
_MOST_BEHIND = 6e-3
# Real episodes are few and share no noise, so it takes more of a gap to overrule the model.
_DOUBT_OF_EPISODES = 1.5
CLOSE = 3e-3  # policies within this share of each other's return are told apart on all the paths


class Comparison(NamedTuple):
    """A candidate beside the best policy so far."""

    score: Score | None  # its mean return, if it was tried
    lead: Score  # by how much that exceeds the best policy's
    ours: Array  # its returns
    theirs: Array  # the best policy's, which may be known on further paths
    most_behind: float = math.inf
    doubt: float = _DOUBT  # in standard errors

    @classmethod
    def decided(cls, wins: bool, score: Score | None, ours: Array, theirs: Array) -> Self:
        """For when something other than these returns says which is better."""
        return cls(score, Score(math.inf if wins else -math.inf, 0.0, ours[:0]), ours, theirs)

    @property
    def wins(self) -> bool:
        """The one rule for keeping the best policy: a candidate wins unless it is visibly behind.

        Where the returns cannot tell the two apart, the later one has seen more data. With a
        negative `doubt` the earlier one is favoured, and the candidate must be visibly ahead.
        """
        return self.lead.mean >= -min(self.doubt * self.lead.stderr, self.most_behind)


def compare_on_paths(
    policy: Policy, fit: Fit[Any, Any] | None, seed: int, known: Array | None = None
) -> Comparison:
    """How `policy`, some of whose returns may be `known`, compares with the best of `fit`."""
    if fit is None:
        ours = validation_returns(policy, seed, known, pilot=True)
        return Comparison.decided(True, Score.of(ours), ours, ours[:0])
    return compare_policies(policy, fit.policy, seed, known, fit.returns)


def compare_policies(
    policy: Policy, rival: Policy, seed: int, ours: Array | None = None, theirs: Array | None = None
) -> Comparison:
    """On all the paths, unless a few already show a gap that more could not close."""
    ours_on = partial(validation_returns, policy, seed, rival=rival)
    theirs_on = partial(validation_returns, rival, seed, rival=policy)
    ours, theirs = ours_on(ours, pilot=True), theirs_on(theirs, pilot=True)
    pilot = _paired(ours[: len(theirs)], theirs)
    lead = pilot.lead
    if isinstance(policy, Greedy) and not isinstance(rival, Greedy):
        # A lookahead is slow to score, and a few paths can miss its rare disasters. So they may
        # turn it down, but cannot make it the best.
        if lead.mean < -2 * lead.stderr:
            return pilot
    elif abs(lead.mean) > 4 * lead.stderr + CLOSE * abs(pilot.theirs.mean()):
        return pilot
    return _paired(ours_on(ours), theirs_on(theirs))


def _paired(ours: Array, theirs: Array) -> Comparison:
    score, lead, best = Score.of(ours), Score.of(ours - theirs[: len(ours)]), Score.of(theirs)
    if len(ours) < len(theirs):  # the best policy serves as a control variate
        score = Score(best.mean + lead.mean, math.hypot(best.stderr, lead.stderr), ours)
    return Comparison(score, lead, ours, theirs, _MOST_BEHIND * abs(best.mean))


def compare_episodes(ours: Array, theirs: Array, otherwise: bool) -> Comparison:
    """From real episodes, which share no noise. Unless they are clear, `otherwise` decides."""
    score = Score.of(ours) if len(ours) else None
    if not (len(ours) and len(theirs) and len(ours) + len(theirs) > 2):
        return Comparison.decided(otherwise, score, ours, theirs)
    pooled = np.concatenate([ours - ours.mean(), theirs - theirs.mean()])
    variance = pooled @ pooled / (len(pooled) - 2) * (1 / len(ours) + 1 / len(theirs))
    lead = Score(float(ours.mean() - theirs.mean()), math.sqrt(variance), ours[:0])
    doubt = _DOUBT_OF_EPISODES if otherwise else -_DOUBT_OF_EPISODES
    return Comparison(score, lead, ours, theirs, doubt=doubt)


def as_measures(score: Score | None) -> dict[str, Any]:
    """The fields of a `Record` that hold this score. One episode has no standard error."""
    stderr = None if score is None or math.isnan(score.stderr) else score.stderr
    return {"validation": score and score.mean, "validation_stderr": stderr}


def validation_returns(
    policy: Policy,
    seed: int,
    known: Array | None = None,
    pilot: bool = False,
    rival: Policy | None = None,
) -> Array:
    """The returns on all the paths, of which the first may be `known`, or on a `pilot` few."""
    problem = policy.problem
    # Two policies are compared on the same paths, as many as the slower of them can afford.
    greedy = [each for each in (policy, rival) if isinstance(each, Greedy)]
    share = affordable_share(problem, all(each.bellman.closed_form for each in greedy))
    if problem.batched and not greedy:
        share = max(share, 0.5)
    episodes = defaults.validation_episodes(problem, share)
    negligible = defaults.effort(problem).negligible_discount
    if greedy and searches(problem):
        rows = path_length(problem, negligible) * lookahead_steps(problem)
        affordable = int(_SEARCHED_ROWS / rows) if problem.batched else 0
        episodes = min(max(affordable, _SEARCHED_PATHS), defaults.validation_episodes(problem, 0.2))
    if isinstance(policy, GridPolicy) or isinstance(rival, GridPolicy):
        if path_length(problem, negligible) > _LONG_PATH:
            negligible = _SOON_NEGLIGIBLE
        rows = path_length(problem, negligible) * steps_per_decision(problem)
        affordable = int(np.clip(_GRID_ROWS * problem.batched / rows, _SEARCHED_PATHS, _MOST_PATHS))
        episodes = min(episodes, affordable) if greedy else affordable
    first = max(int(_PILOT_SHARE * episodes), _LEAST_PILOT)
    # A short list is not worth splitting, since every step costs something however few its paths.
    counts = [episodes] if episodes < 3 * first else [first, episodes - first]
    returns = np.empty(0) if known is None or len(known) not in np.cumsum(counts) else known
    for part, count in enumerate(counts[: 1 if pilot else 2]):
        if len(returns) == sum(counts[:part]):
            paths = count, 2 * seed + part, Purpose.VALIDATION, negligible
            score = simulate(policy.decide, problem, *paths, mean_rewards=True)
            returns = np.append(returns, score.returns)
    return returns
