"""How far the policy is from the bound, measured by Bellman residuals.

When a period ends with the stock s, the residual is the mean of the next subproblems' values at s,
less what the cuts say at s. Along a path, the cuts' terms cancel, so

    the policy's expected cost = the mean value at the start + E sum of discount^(t+1) residual(t).

The residuals shrink as the cuts improve, whereas returns vary as much as ever. So a few paths
measure the gap well. A small tree of scenarios is listed whole, which leaves no error at all.
"""

import math
from typing import NamedTuple

import numpy as np

from falp.agents.convex.passes import Visit, drawn
from falp.agents.convex.subproblems import Subproblems, work_of
from falp.envs.convex.staged import StagedModel
from falp.utils import deadline
from falp.utils.checks import Array

_LEAST_PATHS, _MOST_PATHS = 10, 2000
_SMALL_TREE = 1000  # A tree that takes this little work is always listed whole.
# A residual takes a solve for each scenario. It is measured at only so many steps of a path that
# this takes about twice the work of following the path.
_RESIDUAL_WORK = 2.0


class Gap(NamedTuple):
    """The least cost that any policy can have, and by how much the policy's exceeds that."""

    least_cost: float
    mean: float
    stderr: float

    @property
    def share(self) -> float:
        """The gap, plus two standard errors, over the size of the policy's return."""
        gap, size = self.mean + 2 * self.stderr, abs(self.least_cost + self.mean)
        if not size:
            return math.inf if gap else 0.0
        return gap / size


def least_cost(subproblems: Subproblems, start: Array) -> float:
    cut = subproblems.mean_tangent(0, start)
    return float(cut[0] + cut[1:] @ start)


def measured_gap(
    subproblems: Subproblems, start: Array, work: float, rng: np.random.Generator, whole: bool
) -> Gap:
    """With about this much `work`, for the policy or, unless `whole`, for its relaxation."""
    model, least = subproblems.model, least_cost(subproblems, start)
    if is_listed(model, work, whole):
        return Gap(least, max(whole_tree(subproblems, start, whole)[1] - least, 0.0), 0.0)
    at_start = _mean_cost(subproblems, 0, start, whole) - least
    count, solves = _path_design(model)
    paths = int(np.clip(work / (solves * _work(model, whole)), _LEAST_PATHS, _MOST_PATHS))
    sums = _residual_sums(subproblems, start, _step_weights(model, paths, count, rng), rng, whole)
    stderr = float(sums.std(ddof=1) / math.sqrt(paths))
    return Gap(least, max(at_start + float(sums.mean()), 0.0), stderr)


def is_listed(model: StagedModel, work: float, whole: bool) -> bool:
    """Whether this much work covers the whole tree of scenarios, so that the gap is exact."""
    return tree_work(model, whole) <= max(work, _SMALL_TREE)


def least_measuring_work(model: StagedModel) -> float:
    return _LEAST_PATHS * _path_design(model)[1] * _work(model, whole=False)


def _path_design(model: StagedModel) -> tuple[int, float]:
    """The residuals that are measured on a path, and all the solves that a path takes."""
    branching = float(np.mean([_branches(model, number) for number in range(len(model.stages))]))
    length = model.horizon or 1 / (1 - model.discount)
    count = math.ceil(_RESIDUAL_WORK * length / max(branching, 1.0))
    return count, count * branching + (model.horizon or length * math.log(2 * count))


def _step_weights(model: StagedModel, paths: int, count: int, rng: np.random.Generator) -> Array:
    """For each path, `count` steps and their weights, whose sum over them is that over all steps.

    Steps are drawn in proportion to their discount, one from each of `count` equal shares of it.
    So no path is cut off, even with no horizon.
    """
    shares, discount = (np.arange(count) + rng.random((paths, 1))) / count, model.discount
    if model.horizon is None:
        steps, total = np.floor(np.log1p(-shares) / math.log(discount)), discount / (1 - discount)
        return np.array([steps, np.full(steps.shape, total / count)])
    weights = discount ** np.arange(1, model.horizon)
    if count >= len(weights):
        return np.array([[np.arange(len(weights))] * paths, [weights] * paths])
    steps = np.searchsorted(np.cumsum(weights[:-1]), shares * weights.sum())
    return np.array([steps, np.full(steps.shape, weights.sum() / count)])


def _residual_sums(
    subproblems: Subproblems, start: Array, weighted: Array, rng: np.random.Generator, whole: bool
) -> Array:
    """The paths advance together, since a stage solves a batch much faster than one at a time."""
    (steps, weights), stages = weighted, subproblems.model.stages
    sums, numbers = np.zeros(len(steps)), np.zeros(len(steps), dtype=int)
    stocks, last = np.tile(start, (len(steps), 1)), steps.max(axis=1, initial=-1)
    residuals: dict[tuple[int, bytes], float] = {}
    for step in range(int(last.max()) + 1):
        now, due = np.where(last >= step, numbers, -1), (weights * (steps == step)).sum(axis=1)
        for number in np.unique(now[now >= 0]).tolist():
            stage, paths = stages[number], np.flatnonzero(now == number)
            noises = stage.noises[drawn(stage.chances, rng, len(paths))]
            stocks[paths] = subproblems.decide(number, stocks[paths], noises, whole).following
            numbers[paths] = stage.successors[drawn(stage.successor_chances, rng, len(paths))]
            for path in paths[due[paths] > 0]:
                if (key := (number, stocks[path].tobytes())) not in residuals:
                    residuals[key] = _residual(subproblems, number, stocks[path], whole)
                sums[path] += due[path] * residuals[key]
    return sums


def _residual(subproblems: Subproblems, number: int, stock: Array, whole: bool) -> float:
    stage = subproblems.model.stages[number]
    ahead = [_mean_cost(subproblems, later, stock, whole) for later in stage.successors]
    return float(stage.successor_chances @ ahead - subproblems.cuts(number).values(stock))


def _mean_cost(subproblems: Subproblems, number: int, stock: Array, whole: bool) -> float:
    stage = subproblems.model.stages[number]
    stocks = np.tile(stock, (len(stage.noises), 1))
    return float(stage.chances @ subproblems.decide(number, stocks, stage.noises, whole).costs)


def whole_tree(subproblems: Subproblems, start: Array, whole: bool) -> tuple[list[Visit], float]:
    """Every stock that the policy can reach before a horizon, and its exact expected cost."""
    model, visits, total = subproblems.model, [], 0.0
    arriving = {0: [(start[None], np.ones(1))]}
    for number, stage in enumerate(model.stages):  # They are in the order of their dates.
        deadline.check()
        stocks, weights = map(np.concatenate, zip(*arriving.pop(number), strict=True))
        noises, weights = np.tile(stage.noises, (len(stocks), 1)), np.outer(weights, stage.chances)
        made = subproblems.decide(
            number, np.repeat(stocks, len(stage.noises), axis=0), noises, whole
        )
        later = model.discount * subproblems.cuts(number).values(made.following)
        total += float(weights.ravel() @ (made.costs - later))
        stocks, which = np.unique(made.following, axis=0, return_inverse=True)
        weights = model.discount * np.bincount(which.ravel(), weights.ravel())
        for successor, chance in zip(stage.successors, stage.successor_chances, strict=True):
            arriving.setdefault(successor, []).append((stocks, chance * weights))
        visits += [(number, stock) for stock in stocks if len(stage.successors)]
    return visits, total


def tree_work(model: StagedModel, whole: bool) -> float:
    """The most work that `whole_tree` can take."""
    if model.horizon is None:
        return math.inf
    arrivals, solves = [1.0] + [0.0] * (len(model.stages) - 1), 0.0
    for number, stage in enumerate(model.stages):
        solves += (count := arrivals[number] * len(stage.noises))
        for successor in stage.successors:
            arrivals[successor] += count
    return solves * _work(model, whole)


def _branches(model: StagedModel, number: int) -> int:
    return sum(len(model.stages[later].noises) for later in model.stages[number].successors)


def _work(model: StagedModel, whole: bool) -> float:
    """That of one solve, on average."""
    programs = [stage.programs(stage.noises[:1])[0][0] for stage in model.stages]
    return float(np.mean([work_of(program, whole) for program in programs]))
