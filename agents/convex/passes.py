"""SDDP's iteration: a forward pass picks stocks, and a backward pass makes a cut at each."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from falp.agents.convex.subproblems import MANY_SCENARIOS, Subproblems
from falp.envs.convex.stage import InfeasiblePeriod
from falp.envs.convex.staged import StagedModel
from falp.utils import deadline
from falp.utils.checks import Array
from falp.utils.numerics import SolverError

Visit = tuple[int, Array]  # This is a stage's number, and the stock that its period ended with.

_LEAST_LENGTH = 8  # With no horizon, a pass covers whole cycles, and at least this many periods.
# Paths are drawn with this power of the true chances. Rare outcomes then get cuts sooner.
_FLATTENING = 0.5
_ALL_REGIMES = 3  # All regimes are solved if they are at most this many times the needed ones.
_NUDGE = 1e-3  # A stock that has no tangent is moved this share of the way inwards.
_WHOLE_SHARE = 0.25  # This share of the paths keeps to whole numbers, and the rest are relaxed.


def forward_passes(subproblems: Subproblems, rng: np.random.Generator) -> Iterator[list[Visit]]:
    """Stretches of the policy's paths, each under the cuts that the ones before it have added.

    With no horizon, a path goes on from where its last stretch ended, unless it ends by chance. So
    stocks are visited as often as the discount weighs them.
    """
    model = subproblems.model
    length = pass_length(model)
    while True:
        path = _path(subproblems, rng)
        while True:
            yield (visits := list(itertools.islice(path, length)))
            if len(visits) < length or rng.random() > model.discount**length:
                break


def _path(subproblems: Subproblems, rng: np.random.Generator) -> Iterator[Visit]:
    """It ends where a period cannot be solved. The backward pass then meets the same trouble."""
    model, whole = subproblems.model, rng.random() < _WHOLE_SHARE
    number, stock = 0, model.stock_limits[1]
    with suppress(InfeasiblePeriod, SolverError):
        while len((stage := model.stages[number]).successors):
            noise = stage.noises[drawn(stage.chances**_FLATTENING, rng)]
            stock = subproblems.decide(number, stock[None], noise[None], whole).following[0]
            yield number, stock
            number = stage.successors[drawn(stage.successor_chances**_FLATTENING, rng)]


def pass_length(model: StagedModel) -> int:
    return model.horizon or model.dates * math.ceil(_LEAST_LENGTH / model.dates)


def backward_pass(subproblems: Subproblems, visits: list[Visit]) -> None:
    low, start, high = subproblems.model.stock_limits
    inside = (np.where(np.isfinite(low), low, start - 1) + np.minimum(high, 3 * abs(start) + 1)) / 2
    for number, stock in reversed(visits):
        if deadline.passed():
            return
        try:
            add_cuts(subproblems, number, stock)
        except (InfeasiblePeriod, SolverError) as error:
            # At the edge of a domain, as with log(0), there is no tangent. One from just inside
            # is steep enough to keep the policy away from the edge.
            try:
                add_cuts(subproblems, number, stock + _NUDGE * (inside - stock))
            except InfeasiblePeriod:
                raise error from None


def add_cuts(subproblems: Subproblems, number: int, stock: Array) -> None:
    """A cut for this stage, and for any other of its date that can lead only to the same ones.

    A regime that is seldom updated holds back the values of all that may lead to it. So if it takes
    little more work, the stock is tried in all regimes.
    """
    model, stages = subproblems.model, subproblems.model.stages
    solved = stages[number].successors.tolist()
    every = model.stages_of_date[stages[solved[0]].date]
    tangents = {later: subproblems.mean_tangent(later, stock) for later in solved}
    if len(every) <= _ALL_REGIMES * len(solved):
        for later in set(every) - set(solved):
            with suppress(InfeasiblePeriod):  # This stock need not be able to meet that regime.
                tangents[later] = subproblems.mean_tangent(later, stock)
    for other in model.stages_of_date[stages[number].date]:
        if all(later in tangents for later in stages[other].successors):
            ahead = np.array([tangents[later] for later in stages[other].successors])
            subproblems.cuts(other).add(stages[other].successor_chances @ ahead, stock)


def recombining_passes(subproblems: Subproblems, paths: Iterator[list[Visit]]) -> None:
    """Cuts along further paths, from the scenarios' earlier cuts alone."""
    stages, pools = subproblems.model.stages, subproblems.by_scenario
    count = max((len(stages[number].noises) for number in pools), default=0) // MANY_SCENARIOS
    for visits in itertools.islice(paths, count):
        for number, stock in visits:
            successors = stages[number].successors
            if all(later in pools for later in successors):
                ahead = [
                    stages[later].chances @ pools[later].highest(stock) for later in successors
                ]
                subproblems.cuts(number).add(stages[number].successor_chances @ ahead, stock)


def exploring_pass(subproblems: Subproblems, rng: np.random.Generator) -> None:
    """Cuts at random stocks, so that the policy is sound away from its own paths too."""
    model = subproblems.model
    low, start, high = model.stock_limits
    bounded = np.isfinite(low) & np.isfinite(high)
    for step in reversed(range(pass_length(model) - bool(model.horizon))):
        if deadline.passed():
            return
        stock = rng.uniform(np.where(bounded, low, start), np.where(bounded, high, start))
        # No policy need ever hold this stock, so it is no fault if the next period cannot cope.
        with suppress(InfeasiblePeriod, SolverError):
            add_cuts(subproblems, rng.choice(model.stages_of_date[step % model.dates]), stock)


def drawn(weights: Array, rng: np.random.Generator, count: int | None = None) -> Any:
    """One position, or `count` of them, in proportion to the weights."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals[:-1], rng.random(count) * totals[-1])
