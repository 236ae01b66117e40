"""The mean of the fitted value at date 1, and how it moves with the contract's parameters."""

import numpy as np

from falp.agents.common.numerics import in_chunks
from falp.agents.common.protocols import Value
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE
from falp.envs.core.checks import Array
from falp.envs.core.points import mirrored_points
from falp.envs.option.model import OptionModel
from falp.pricing.scores import Scores
from falp.pricing.tilt import Tilt

REPEATS = 32  # independent sets of points, whose spread gives the standard error
_EVALUATIONS = 600_000
_BUMP = 0.12  # of one step's deviation. Less is noisy at a barrier.


class FirstStep:
    """Each method gives a row for each of `REPEATS` sets of points."""

    def __init__(
        self,
        model: OptionModel,
        value: Value,
        thread_safe: bool,
        assets: int,
        scores: Scores,
        tilt: Tilt,
        rng: np.random.Generator,
    ) -> None:
        """`assets` is how many will be asked for their slopes, which shares out the work."""
        self._model, self._value, self._thread_safe = model, value, thread_safe
        count = 2 ** int(np.log2(np.clip(_EVALUATIONS / REPEATS / (1 + 6 * assets), 256, 2048)))
        uniform = mirrored_points(REPEATS, count, model.n_assets, rng).reshape(-1, model.n_assets)
        shifts = tilt.drawn((REPEATS, count), rng).reshape(uniform.shape)
        self._normals, self._scores = model.even_normals(uniform) + shifts, scores
        self._states, self._ratios = first_states(model, self._normals), tilt.ratios(self._normals)
        self._unmoved = self._values_at(self._states)
        self.values = self._means(self._unmoved)
        # The spread of the sets cannot show what none of them met: an unshifted point out among the
        # shifted ones, or a point that a small move takes across a jump. One is allowed for.
        one_point = float(np.abs(self._unmoved * self._ratios).max() / len(self._ratios))
        jumps = model.barrier is not None or callable(model.payoff)
        self.unseen, self.unseen_slope = (
            one_point * bool(len(tilt.shifts)),
            jumps * 2 * one_point / _BUMP,
        )

    def slopes(self, asset: int) -> Array:
        """The first two derivatives in the asset's log-price, and the first in its volatility."""
        model, normals, alone = self._model, self._normals, np.eye(self._model.n_assets)[asset]
        deviation = model.volatility[asset] * np.sqrt(model.period)
        bump, centred = _BUMP * deviation, self._unmoved - (self._unmoved * self._ratios).mean()
        # A finite difference is biased. Likelihood ratios give both it and the true derivative,
        # each with much noise. But their difference has little, and it is the bias.
        up, down = (
            self._moved(shift * alone)
            - self._means(centred * self._scores.of_bump(normals, asset, shift))
            for shift in (bump, -bump)
        )
        first, second = (
            self._means(centred * score[:, asset]) for score in self._scores.of_spot(normals)
        )
        middle = self.values - self._means(centred)
        # What a rise of the volatility by all of itself does to the log-price, to first order.
        spreading = deviation * (normals @ model.root[:, asset] - deviation)
        return np.column_stack(
            [
                first + (up - down) / (2 * bump),
                second + (up - 2 * middle + down) / bump**2,
                self._slope_along(np.outer(spreading, alone)) / model.volatility[asset],
            ]
        )

    def others(self, deltas: Array) -> Array:
        """The derivatives in the logarithm of all the variances, and in the rate.

        `deltas` are the first derivatives in all the log-prices.
        """
        by_variance = self._slope_along(self._normals @ self._model.loadings) / 2
        return np.column_stack([by_variance, self._model.period * (deltas.sum(1) - self.values)])

    def _slope_along(self, moves: Array) -> Array:
        """Two central differences, combined so that their biases cancel (Richardson)."""
        near, far = (
            (self._moved(share * moves) - self._moved(-share * moves)) / (2 * share)
            for share in (_BUMP / 2, _BUMP)
        )
        return (4 * near - far) / 3

    def _moved(self, log_factors: Array) -> Array:
        states = self._states.copy()
        states[:, :-2] *= np.exp(log_factors)
        return self._means(self._values_at(states))

    def _values_at(self, states: Array) -> Array:
        return in_chunks(self._value, SUCCESSORS_AT_ONCE, states, pure=self._thread_safe)

    def _means(self, values: Array) -> Array:
        return self._model.discount * (values * self._ratios).reshape(REPEATS, -1).mean(axis=1)


def at_date_0(spot: Array) -> Array:
    return np.append(spot, [0.0, 0.0])[None]


def first_states(model: OptionModel, normals: Array) -> Array:
    """At date 1. A price beyond the barrier marks the knock-out, so that it can be moved back."""
    dated = np.tile([0.0, 1.0], (len(normals), 1))
    return np.column_stack([model.spot * model.growth(normals), dated])
