"""Scores on validation paths, which `evaluate` never draws, for choices made during a fit."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.protocols import Policy
from falp.agents.common.streams import Purpose
from falp.agents.policies.candidates import affordable_share, searches
from falp.agents.policies.greedy import Greedy
from falp.agents.sampling.evaluation import Score, simulate
from falp.envs.core.checks import Array

_PILOT_SHARE, _LEAST_PILOT = 0.125, 20  # of the paths, which are tried first
_SEARCHED_PATHS = 24  # where each decision is a search; policies then differ by whole percents
CLOSE = 3e-3  # policies within this share of each other's return are told apart on all the paths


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
    if greedy and searches(problem):
        episodes = min(episodes, _SEARCHED_PATHS)
    first = max(int(_PILOT_SHARE * episodes), _LEAST_PILOT)
    # A short list is not worth splitting, since every step costs something however few its paths.
    counts = [episodes] if episodes < 3 * first else [first, episodes - first]
    negligible = problem.effort.negligible_discount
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


class Trial(NamedTuple):
    """A proposal's returns and the best policy's, which may be known on further paths."""

    ours: Array
    theirs: Array

    @property
    def lead(self) -> Score:
        return Score.of(self.ours - self.theirs[: len(self.ours)])

    @property
    def large_gain(self) -> bool:
        return self.lead.mean > CLOSE * abs(self.theirs.mean()) + 2 * self.lead.stderr

    @property
    def score(self) -> float:
        """The proposal's mean return, with the best policy as a control variate."""
        return float(self.theirs.mean()) + self.lead.mean


def side_by_side(policy: Policy, best: Policy, known: Array | None, seed: int) -> Trial:
    """On all the paths, unless a few already show a gap that more could not close."""
    ours_on = partial(validation_returns, policy, seed, rival=best)
    theirs_on = partial(validation_returns, best, seed, rival=policy)
    pilot = Trial(ours_on(pilot=True), theirs_on(known, pilot=True))
    if abs(pilot.lead.mean) > 4 * pilot.lead.stderr + CLOSE * abs(pilot.score):
        return pilot
    return Trial(ours_on(pilot.ours), theirs_on(pilot.theirs))


def relative_gain(new: float, old: float) -> float:
    if old == 0:
        return 0.0 if new == 0 else math.copysign(math.inf, new)
    return (new - old) / abs(old)
