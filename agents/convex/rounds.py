"""A round of SDDP: some passes, a measure of the gap, and the verdict on whether to go on."""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from falp.agents.convex.gap import (
    is_listed,
    least_cost,
    least_measuring_work,
    measured_gap,
    tree_work,
    whole_tree,
)
from falp.agents.convex.passes import (
    backward_pass,
    exploring_pass,
    forward_passes,
    recombining_passes,
)
from falp.agents.convex.policy import CutPolicy
from falp.agents.convex.subproblems import Subproblems
from falp.agents.core.fit import Measures
from falp.utils import deadline, progress
from falp.utils.numerics import SolverError

# A round's work, in solves of a small LP, is this share of all so far, within these limits.
_GROWTH = 0.5
_LEAST_WORK = 600
_MOST_WORK = 100_000
_MEASURING = 0.15  # This share of a round's work goes into the gap, on top of it.
# A gap that would end the fit is measured again with at least this much work.
_LEAST_CONFIRMING_WORK = 8000
# One that meets a user's target also gets this many times the usual work.
_CONFIRMING = 3
# These shares of the passes are at random stocks: in the first round, and in later ones.
_FIRST_EXPLORING, _EXPLORING = 0.5, 0.03
_SOLVED = 1e-6  # A gap of this share is as small as the solvers' tolerances allow.
NARROW_GAP, SMALL_GAP = 2e-5, 4.5e-3
# By default, a fit settles for a wider gap the more work it has taken. These are pairs of the two.
_ENOUGH = (
    (0, NARROW_GAP),
    (4000, 2e-4),
    (15_000, 5e-4),
    (40_000, 2e-3),
    (80_000, SMALL_GAP),
    (250_000, math.inf),
)
_LEAST_ROUNDS = 10  # A large model is not given up on before it has had this many.
_LEAST_PASSES = 5
MOST_ROUNDS = 40  # With no time limit, this ends the pursuit of a gap that is out of reach.


class Round(NamedTuple):
    """`closable_gap` is the relaxation's, since no cut can close what whole numbers cost."""

    policy: CutPolicy
    measures: Measures
    closable_gap: float

    @property
    def is_enough(self) -> bool:
        rungs = _ENOUGH if self.policy.rounds >= _LEAST_ROUNDS else _ENOUGH[:-1]
        return any(self.policy.work >= work and self.closable_gap <= most for work, most in rungs)


def next_round(policy: CutPolicy, rng: np.random.Generator, target: float | None = None) -> Round:
    """If time runs out, it keeps the cuts that it has made, and leaves the gap unmeasured.

    A few paths may all miss a rare large residual. So a gap that would end the fit, by the default
    rule or by meeting the `target`, is measured again on more paths.
    """
    model, subproblems = policy.model, policy.subproblems()
    work = float(np.clip(_GROWTH * policy.work, _LEAST_WORK, _MOST_WORK))
    work = max(work, least_measuring_work(model))
    with suppress(deadline.OutOfTime):
        _make_passes(subproblems, work, policy.rounds, rng)
    policy, work = policy.after(subproblems), _MEASURING * subproblems.work
    subproblems = policy.subproblems()
    with deadline.lifted():
        bound = 0.0 - least_cost(subproblems, model.stock_limits[1])
    measures = Measures(objective=bound, n_features=sum(map(len, policy.tables)))
    done = unmeasured = Round(policy, measures, math.inf)
    if deadline.passed():
        return unmeasured
    with suppress(deadline.OutOfTime, SolverError):
        done = _measured(unmeasured, subproblems, work, rng)
        meets_target = target is not None and done.measures["gap"] <= target
        more = max(_CONFIRMING * work if meets_target else work, _LEAST_CONFIRMING_WORK)
        is_last = meets_target or done.is_enough or done.policy.is_solved
        if is_last and more > work and not is_listed(model, work, whole=True):
            done = _measured(unmeasured, subproblems, more, rng)
    return done


def _measured(
    unmeasured: Round, subproblems: Subproblems, work: float, rng: np.random.Generator
) -> Round:
    model = subproblems.model
    start = model.stock_limits[1]
    gap = relaxed = measured_gap(subproblems, start, work, rng, whole=True)
    if any(stage.form.whole.any() for stage in model.stages):
        relaxed = measured_gap(subproblems, start, work, rng, whole=False)
    measures = unmeasured.measures | Measures(
        validation=0.0 - gap.least_cost - gap.mean, validation_stderr=gap.stderr, gap=gap.share
    )
    return Round(
        replace(unmeasured.policy, is_solved=relaxed.share <= _SOLVED), measures, relaxed.share
    )


def _make_passes(
    subproblems: Subproblems, work: float, earlier_rounds: int, rng: np.random.Generator
) -> None:
    model, paths = subproblems.model, forward_passes(subproblems, rng)
    least_cost(subproblems, model.stock_limits[1])  # This also refuses a start that is infeasible.
    if model.horizon == 1:
        return
    for count in itertools.count():
        if (before := subproblems.work) >= work and count >= min(earlier_rounds + 1, _LEAST_PASSES):
            break
        if deadline.passed():
            return
        if rng.random() < (_EXPLORING if earlier_rounds else _FIRST_EXPLORING):
            exploring_pass(subproblems, rng)
        else:
            backward_pass(subproblems, next(paths))
            recombining_passes(subproblems, paths)
        progress.advance((min(subproblems.work, work) - min(before, work)) / work)
    # Sampled paths may keep missing a rare branch, which a small tree need not leave to chance.
    if tree_work(model, whole=False) <= work:
        with suppress(SolverError):
            visits = whole_tree(subproblems, model.stock_limits[1], whole=False)[0]
            backward_pass(subproblems, visits)
