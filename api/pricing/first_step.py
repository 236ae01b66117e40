"""The mean of the fitted value at date 1, and how it moves with the spots and the volatilities."""

import numpy as np

from falp.agents.common.numerics import in_chunks
from falp.agents.common.protocols import Value
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE
from falp.envs.core.checks import Array
from falp.envs.core.points import mirrored_points
from falp.envs.option.model import OptionModel

REPEATS = 32  # independent sets of points, whose spread gives the standard error
_EVALUATIONS = 400_000
_BUMP = 0.12  # of one step's deviation. Less is noisy at a barrier, and more is biased.


class FirstStep:
    """Each method gives a row for each of `REPEATS` sets of points."""

    def __init__(
        self,
        model: OptionModel,
        value: Value,
        thread_safe: bool,
        assets: int,
        rng: np.random.Generator,
    ) -> None:
        """`assets` is how many will be asked for their slopes, which shares out the work."""
        self._model, self._value, self._thread_safe = model, value, thread_safe
        count = 2 ** int(np.log2(np.clip(_EVALUATIONS / REPEATS / (1 + 4 * assets), 256, 2048)))
        uniform = mirrored_points(REPEATS, count, model.n_assets, rng).reshape(-1, model.n_assets)
        self._normals = model.even_normals(uniform)
        self._states = first_states(model, self._normals)
        self.values = self._means(self._states)

    def slopes(self, asset: int) -> Array:
        """The first two derivatives in the asset's log-price, and the first in its volatility."""
        model = self._model
        step, volatility = np.sqrt(model.period), model.volatility[asset]
        bump = _BUMP * volatility * step
        up, down = (self._scaled(asset, sign * bump) for sign in (1, -1))
        # What a rise of the volatility by that share does to the log-price.
        move = bump * (self._normals @ model.root[:, asset] - volatility * step) / 2
        wider, narrower = (self._scaled(asset, sign * move) for sign in (1, -1))
        return np.column_stack(
            [
                (up - down) / (2 * bump),
                (up - 2 * self.values + down) / bump**2,
                (wider - narrower) / (_BUMP * volatility),
            ]
        )

    def _scaled(self, asset: int, log_factor: Array | float) -> Array:
        states = self._states.copy()
        states[:, asset] *= np.exp(log_factor)
        return self._means(states)

    def _means(self, states: Array) -> Array:
        values = in_chunks(self._value, SUCCESSORS_AT_ONCE, states, pure=self._thread_safe)
        return self._model.discount * values.reshape(REPEATS, -1).mean(axis=1)


def first_states(model: OptionModel, normals: Array) -> Array:
    """At date 1. A price beyond the barrier marks the knock-out, so that it can be moved back."""
    dated = np.tile([0.0, 1.0], (len(normals), 1))
    return np.column_stack([model.spot * model.growth(normals), dated])
