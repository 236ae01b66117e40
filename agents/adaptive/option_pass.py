"""The backward pass for the built-in option, with features that suit its prices.

Its value function has fine detail along one or two coordinates, such as the highest price, and
varies slowly with all the others. So each coordinate gets an importance between 0 and 1, and the
higher a feature's frequency, the more it is confined to the important coordinates.

`backward_pass.py` has the regression and its source. The features are random Fourier features, from
Rahimi and Recht, "Random Features for Large-Scale Kernel Machines" (2007).
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from falp.agents.adaptive.backward_pass import BackwardPass
from falp.agents.adaptive.method import Turn
from falp.agents.core.training import Job
from falp.agents.features.basis import RANK_DECAY, Basis, Coordinates
from falp.agents.features.families import Fourier
from falp.agents.policies.greedy import stopping_of
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.option import OptionModel, OptionStopping

# A feature of bandwidth b scales each coordinate by its importance to the power b / 0.75, which
# confines the finest features to the coordinates that need them.
_BANDWIDTHS = (0.75, 1.5, 3.0, 6.0)
# The prices that the payoff does not single out have this importance together.
_OTHERS = 0.6
# A coordinate that is less important than this is left out.
_NEGLIGIBLE = 0.01
# A coordinate is clipped so that this share of the states lie beyond it, at either end.
_TAIL = 1e-4
# This frequency is so low that its sine is a linear feature.
_NEARLY_LINEAR = 0.01
# The payoff's slopes are measured at this many states.
_PROBES = 2000
_FEATURES = 160
# Fewer features will do if one price, or the moneyness, decides the value.
_FEATURES_ON_A_LINE = 80
# The control variate and evenly spread successors leave the targets little noise, so few states
# will do.
_STATES = 160_000
# Each date gets at least the first of these, and at most the second.
_STATES_PER_DATE = (3000, 6000)


class StoppingPass(BackwardPass):
    """When to stop cannot move the states, so one pass will do."""

    def applies(self, job: Job) -> bool:
        return job.problem.stopping is not None and job.problem.horizon is not None


class OptionPass(StoppingPass):
    def applies(self, job: Job) -> bool:
        return isinstance(job.problem.stopping, OptionStopping)

    def sizes(self, problem: Problem, n_features: int | None) -> tuple[int, int]:
        count = n_features or (
            _FEATURES_ON_A_LINE if _option(problem).one_dimensional else _FEATURES
        )
        if not problem.batched:
            return super().sizes(problem, count)
        return count, problem.dates * int(np.clip(_STATES / problem.dates, *_STATES_PER_DATE))

    def basis(self, turn: Turn, states: Array) -> Basis:
        problem = turn.job.problem
        count = turn.plan.n_features
        rng = turn.rng
        slopes = _moneyness_slopes(_option(problem), states[:_PROBES])
        importance = _importance(problem, states[:_PROBES], slopes)
        weights = slopes.mean(axis=0)
        rows = np.argsort(-importance, kind="stable")[: (importance >= _NEGLIGIBLE).sum()]
        table = _table(problem, states, weights)
        floor = float(min(-2 * table[0].max(), np.quantile(table[0], 0.1)))
        low, first, median, third, high = np.quantile(
            table[rows],
            [_TAIL, 0.25, 0.5, 0.75, 1 - _TAIL],
            axis=1,
            keepdims=True,
        )
        width = np.maximum(2 * (third - first), 0.02 * (high - low)) + 1e-300
        limits = np.array([low, median, high, width])
        blank = np.empty(0)
        coordinates = AssetCoordinates(
            problem, blank, blank, weights=weights, rows=rows, limits=limits, floor=floor
        ).standardised_on(states)
        return Basis(
            Fourier(_BANDWIDTHS),
            _parameters(np.append(0.0, importance[rows]), count, rng),
            coordinates,
        )

    def row_scales(self, problem: Problem, states: Array) -> Array | None:
        """Errors at huge payoffs count as shares of those, or a few states would decide the fit."""
        payoffs = stopping_of(problem).payoffs(states)
        prices = states[:, : _option(problem).n_assets]
        usual = max(np.median(prices.max(axis=1)), 2 * np.median(payoffs))
        return usual / np.maximum(payoffs, usual) if payoffs.max() > usual > 0 else None


@saved("asset-coordinates")
@dataclass(frozen=True, eq=False, kw_only=True)
class AssetCoordinates(Coordinates):
    """The moneyness as it is, and then some `rows` of `_table`, clipped and compressed."""

    # These are the weights of the assets in an index.
    weights: Array
    rows: Array
    # For each row, these give the lowest, median and highest values, and the width of its middle.
    limits: Array
    # The moneyness is held above this, since for a put it would otherwise fall without limit.
    floor: float = -np.inf

    def raw(self, states: Array) -> Array:
        table, (low, median, high, width) = _table(self.problem, states, self.weights), self.limits
        # Fourier features extrapolate badly and prices have long tails, which arcsinh shortens.
        entries = (np.minimum(np.maximum(table[self.rows], low), high) - median) / width
        return np.vstack([np.maximum(table[0], self.floor), np.arcsinh(entries)]).T


def _option(problem: Problem) -> OptionModel:
    return cast(OptionModel, problem.model)


def _parameters(importance: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw phases and frequencies. The first few features are nearly linear, each in one entry."""
    bandwidths = np.resize(_BANDWIDTHS, (count, 1))
    spreads = importance ** (bandwidths / _BANDWIDTHS[0])
    spreads *= bandwidths / np.linalg.norm(spreads, axis=1, keepdims=True)
    phases = rng.uniform(-np.pi, np.pi, count)
    frequencies = rng.normal(size=spreads.shape) * spreads
    linear = np.eye(min(len(importance), -(-count // 3)), len(importance))
    phases[: len(linear)] = -np.pi / 2
    frequencies[: len(linear)] = _NEARLY_LINEAR * linear
    return np.column_stack([phases, frequencies])


def _table(problem: Problem, states: Array, weights: Array) -> Array:
    """Stack the moneyness, the sorted prices and, for unlike assets, an index and the prices."""
    option = _option(problem)
    prices = states[:, : option.n_assets]
    if option.one_dimensional:
        return np.vstack([option.moneyness(states), prices[:, 0]])
    unsorted = [] if problem.exchangeable else [prices @ weights, prices.T]
    return np.vstack([option.moneyness(states), np.sort(prices).T[::-1], *unsorted])


def _importance(problem: Problem, states: Array, slopes: Array) -> Array:
    """Give each row of `_table` an importance from 0 to 1."""
    option = _option(problem)
    size = option.n_assets
    ranks = np.arange(option.n_assets)
    if option.one_dimensional:
        return np.array([0.0, 1.0] if size == 1 else [1.0])
    order = np.argsort(-states[:, :size], axis=1)
    effects = np.abs(np.take_along_axis(slopes, order, axis=1)).mean(axis=0)
    # The payoff is ranked if it depends on the price of one rank, as a maximum does.
    ranked = effects.max() > 100 * effects.min()
    leading = effects / effects.max() if ranked else np.zeros(size)
    if option.barrier is not None:
        # The highest price is the one that knocks the option out.
        leading[0] = 1.0
    by_rank = (RANK_DECAY ** np.abs(ranks[:, None] - ranks) * leading).max(axis=1)
    others = np.full(size, _OTHERS / np.sqrt(size))
    if problem.exchangeable:
        return np.append(not ranked, by_rank if ranked else np.maximum(by_rank, others))
    # A user's payoff is flat out of the money, so an index of the prices must stand in for it.
    signed = (option.moneyness(states) < 0).any()
    moneyness, index = (0.0, 0.0) if ranked else (1.0, 0.0) if signed else (_OTHERS, 1.0)
    return np.concatenate([[moneyness], by_rank, [index], others])


def _moneyness_slopes(option: OptionModel, states: Array) -> Array:
    before = option.moneyness(states)
    slopes = np.empty((len(states), option.n_assets))
    for asset in range(option.n_assets):
        nudged = states.copy()
        step = 1e-6 * states[:, asset] + 1e-300
        nudged[:, asset] += step
        slopes[:, asset] = (option.moneyness(nudged) - before) / step
    return slopes
