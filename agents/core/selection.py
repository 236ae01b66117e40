"""Which of two policies to keep, judged on validation paths that `evaluate` never draws.

Both policies run on the same paths (common random numbers), and the paired differences of their
returns give the candidate's lead and its standard error. A small pilot sample comes first, and the
other paths are simulated only if it leaves the result open.
"""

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
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Array

# Each decision in a convex model is a solve, so it gets this share of the usual paths.
_CONVEX_SHARE = 0.1
# The pilot sample is this share of the paths, and has at least this many.
_PILOT_SHARE = 0.125
_LEAST_PILOT = 20
# Where each decision is a search, all the paths together may take this many rows of `step`.
_SEARCHED_ROWS = 9e6
# There are never fewer paths than this, whatever they cost.
_SEARCHED_PATHS = 24
# A grid's lookahead may take this many rows of `step`, on at most this many paths.
_GRID_ROWS = 3e6
_MOST_PATHS = 2000
# Each step of a grid's lookahead has a large overhead, so a path with more steps than this is cut
# off early, when its discount has fallen to the second figure.
_LONG_PATH = 400
_SOON_NEGLIGIBLE = 0.1
# A candidate may be behind by this many standard errors and still win. One ruinous path among many
# ordinary ones puts it behind by just one, however large the ruin, so this must be less.
_TOLERANCE_IN_STDERRS = 0.75
# Gains on the other paths can hide such a ruin, so on common paths a candidate may also be behind
# by no more than this share of the return.
_MOST_BEHIND = 6e-3
# Real episodes are few and share no noise, so it takes more of a gap to overrule the model.
_EPISODE_TOLERANCE_IN_STDERRS = 1.5
# Policies whose returns are within this share of each other are compared on all the paths.
CLOSE = 3e-3


class Comparison(NamedTuple):
    """How a candidate compares with the best policy so far."""

    # This is the candidate's mean return, or None if it was not tried.
    score: Score | None
    # This is the amount by which that exceeds the best policy's mean return.
    lead: Score
    # These are the candidate's returns.
    ours: Array
    # These are the best policy's returns, which may be known on further paths.
    theirs: Array
    # The candidate loses if it is further behind than this, in the reward's units.
    most_behind: float = math.inf
    # It also loses if it is behind by more than this many standard errors.
    tolerance: float = _TOLERANCE_IN_STDERRS

    @classmethod
    def decided(cls, wins: bool, score: Score | None, ours: Array, theirs: Array) -> Self:
        """Make a comparison whose winner was decided by something other than these returns."""
        return cls(score, Score(math.inf if wins else -math.inf, 0.0, ours[:0]), ours, theirs)

    @property
    def wins(self) -> bool:
        """The one rule for keeping the best policy: a candidate wins unless it is visibly behind.

        Where the returns cannot tell the two apart, the later one has seen more data. With a
        negative `tolerance` the earlier one is favoured, and the candidate must be visibly ahead.
        """
        return self.lead.mean >= -min(self.tolerance * self.lead.stderr, self.most_behind)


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
    """Compare on all the paths, unless the pilot already shows a gap that more could not close."""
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
    score = Score.of(ours)
    lead = Score.of(ours - theirs[: len(ours)])
    best = Score.of(theirs)
    # The best policy is known on more paths, so it serves as a control variate.
    if len(ours) < len(theirs):
        score = Score(best.mean + lead.mean, math.hypot(best.stderr, lead.stderr), ours)
    return Comparison(score, lead, ours, theirs, _MOST_BEHIND * abs(best.mean))


def compare_episodes(ours: Array, theirs: Array, otherwise: bool) -> Comparison:
    """Compare real episodes, which share no noise. Unless they are clear, `otherwise` decides."""
    score = Score.of(ours) if len(ours) else None
    if not (len(ours) and len(theirs) and len(ours) + len(theirs) > 2):
        return Comparison.decided(otherwise, score, ours, theirs)
    pooled = np.concatenate([ours - ours.mean(), theirs - theirs.mean()])
    variance = pooled @ pooled / (len(pooled) - 2) * (1 / len(ours) + 1 / len(theirs))
    lead = Score(float(ours.mean() - theirs.mean()), math.sqrt(variance), ours[:0])
    tolerance = _EPISODE_TOLERANCE_IN_STDERRS if otherwise else -_EPISODE_TOLERANCE_IN_STDERRS
    return Comparison(score, lead, ours, theirs, tolerance=tolerance)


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
    if isinstance(problem.model, StagedModel):
        share = _CONVEX_SHARE
    else:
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
            score = simulate(
                policy.decide,
                problem,
                count,
                2 * seed + part,
                Purpose.VALIDATION,
                negligible,
                mean_rewards=True,
            )
            returns = np.append(returns, score.returns)
    return returns
