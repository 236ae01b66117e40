"""Random features for a stopping problem on prices.

Its value has fine detail along one or two coordinates, such as the highest price, and depends
gently on many. So the faster a wave is, the more it keeps to the coordinates that count most.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.storage.archive import saved
from falp.envs.core.assets import AssetModel
from falp.envs.core.checks import Array

# Bandwidths, each with the power to which it raises a coordinate's importance.
_SCALES = np.array([(0.7, 1.0), (1.5, 2.6), (3.0, 3.9), (6.0, 6.5)])
_RANK_DECAY = 0.64  # of importance, for each rank from one that counts
_OTHERS = 0.6  # the joint importance of prices that the payoff does not single out
_NEGLIGIBLE = 0.01
_TAIL = 1e-4
_NEARLY_LINEAR = 0.01
_PROBES = 2000


@saved("asset-coordinates")
@dataclass(frozen=True, eq=False, kw_only=True)
class AssetCoordinates(Coordinates):
    """The moneyness as it is, and then some `rows` of `_table` with their long tails drawn in."""

    model: AssetModel
    weights: Array  # of the assets in an index
    rows: Array
    limits: Array  # of each row: lowest, median, highest, and the width of its middle

    rough = True

    def raw(self, states: Array) -> Array:
        table, (low, median, high, width) = _table(self.model, states, self.weights), self.limits
        # A wave that is followed beyond the states that it was fitted on soon goes wild.
        entries = (np.minimum(np.maximum(table[self.rows], low), high) - median) / width
        return np.vstack([table[0], np.arcsinh(entries)]).T


def asset_basis(model: AssetModel, states: Array, count: int, rng: np.random.Generator) -> Basis:
    slopes = _slopes(model, states[:_PROBES])
    importance, weights = _importance(model, states[:_PROBES], slopes), slopes.mean(axis=0)
    rows = np.argsort(-importance, kind="stable")[: (importance >= _NEGLIGIBLE).sum()]
    low, first, median, third, high = np.quantile(
        _table(model, states, weights)[rows],
        [_TAIL, 0.25, 0.5, 0.75, 1 - _TAIL],
        axis=1,
        keepdims=True,
    )
    width = np.maximum(2 * (third - first), 0.02 * (high - low)) + 1e-300
    limits, blank = np.array([low, median, high, width]), np.empty(0)
    coordinates = AssetCoordinates(
        blank, blank, model=model, weights=weights, rows=rows, limits=limits
    ).standardised_on(states)
    family = Fourier(tuple(_SCALES[:, 0].tolist()))
    return Basis(family, _waves(np.append(0.0, importance[rows]), count, rng), coordinates)


def _waves(importance: Array, count: int, rng: np.random.Generator) -> Array:
    """Phases and frequencies. The first few waves are so slow as to be linear in one entry."""
    bandwidths, powers = _SCALES[np.arange(count) % len(_SCALES)].T[:, :, None]
    spreads = importance**powers
    spreads *= bandwidths / np.linalg.norm(spreads, axis=1, keepdims=True)
    phases, frequencies = (
        rng.uniform(-np.pi, np.pi, count),
        rng.normal(size=spreads.shape) * spreads,
    )
    linear = np.eye(min(len(importance), -(-count // 3)), len(importance))
    phases[: len(linear)], frequencies[: len(linear)] = -np.pi / 2, _NEARLY_LINEAR * linear
    return np.column_stack([phases, frequencies])


def _table(model: AssetModel, states: Array, weights: Array) -> Array:
    """As rows: the moneyness, the falling prices and, if order matters, an index and the prices."""
    prices = states[:, : model.n_assets]
    if model.one_dimensional:
        return np.vstack([model.moneyness(states), prices[:, 0]])
    unsorted = [] if model.exchangeable else [prices @ weights, prices.T]
    return np.vstack([model.moneyness(states), np.sort(prices).T[::-1], *unsorted])


def _importance(model: AssetModel, states: Array, slopes: Array) -> Array:
    """From 0 to 1, for each row of `_table`."""
    size, ranks = model.n_assets, np.arange(model.n_assets)
    if model.one_dimensional:
        return np.array([0.0, 1.0] if size == 1 else [1.0])
    order = np.argsort(-states[:, :size], axis=1)
    effects = np.abs(np.take_along_axis(slopes, order, axis=1)).mean(axis=0)
    ranked = effects.max() > 100 * effects.min()
    leading = effects / effects.max() if ranked else np.zeros(size)
    if model.barrier is not None:
        near = (model.crossing_chances(states).max(axis=1) > 0.01).mean()
        leading[0] = max(leading[0], min(2 * near**0.25, 1.0))
    by_rank = (_RANK_DECAY ** np.abs(ranks[:, None] - ranks) * leading).max(axis=1)
    others = np.full(size, _OTHERS / np.sqrt(size))
    if model.exchangeable:
        return np.append(not ranked, by_rank if ranked else np.maximum(by_rank, others))
    # A payoff that is cut off at zero says nothing out of the money, so an index leads instead.
    signed = (model.moneyness(states) < 0).any()
    moneyness, index = (0.0, 0.0) if ranked else (1.0, 0.0) if signed else (_OTHERS, 1.0)
    return np.concatenate([[moneyness], by_rank, [index], others])


def _slopes(model: AssetModel, states: Array) -> Array:
    """Of the moneyness, in each price."""
    before, slopes = model.moneyness(states), np.empty((len(states), model.n_assets))
    for asset in range(model.n_assets):
        nudged, step = states.copy(), 1e-6 * states[:, asset] + 1e-300
        nudged[:, asset] += step
        slopes[:, asset] = (model.moneyness(nudged) - before) / step
    return slopes
