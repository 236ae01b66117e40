"""Likelihood ratios: for the derivatives of a step's density, and for importance sampling.

Far out of the money, and for a call on a volatile asset, the price comes from paths that plain
sampling seldom draws. A sample that lacks them looks precise and is wrong.
So half of the draws are shifted towards them, and each is weighed by
its likelihood ratio. The other half stay as they are, which keeps every ratio below two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from falp.envs.core import Array
from falp.envs.core.noise import even_points
from falp.envs.option import OptionModel

_DISTANCES = np.linspace(0, 12, 97)  # from the mean at maturity, in standard deviations
_PILOT, _EFFECTIVE_SHARE = 4096, 0.15  # plain sampling is poor if fewer of its draws count
_USUAL_STEP = 0.6  # the largest shift that one step can do without
_WIDE_SPREAD, _TAIL = 0.6, 2.5  # a log-price's deviation at maturity, and a distance
_NEGLIGIBLE = 1e-3  # of the best direction's contribution


class Scores:
    """Where only one direction of the normals matters, the others are averaged out."""

    def __init__(self, model: OptionModel) -> None:
        inverse = np.linalg.pinv(model.root, 1e-6, hermitian=True)
        self._step = np.sqrt(model.period)
        self._volatility = np.where(model.volatility > 0, model.volatility, 1.0)
        # The others have next to no noise of their own, and so no usable density.
        own_noise = np.isclose((inverse @ model.root).diagonal(), 1) & (
            (inverse**2).sum(axis=0) < 100
        )
        self.usable = own_noise & (model.volatility * self._step > 1e-4)
        if model.one_dimensional and model.turn is not None:
            inverse, self._root = (
                np.outer(model.turn[0], model.turn[0] @ each) for each in (inverse, model.root)
            )
        else:
            self._root = model.root
        self._inverse, self._variances = inverse, (inverse**2).sum(axis=0)
        self._deviations = self._volatility * self._step
        self._moving = np.linalg.pinv(model.loadings.T, 1e-6) @ model.loadings.T  # a projection
        if model.one_dimensional and model.turn is not None:
            self._moving = np.outer(model.turn[0], model.turn[0] @ self._moving)
        # A higher rate raises the drift of every log-price.
        self._by_rate = model.period * inverse @ (self.usable / self._deviations)

    def of_spot(self, normals: Array) -> tuple[Array, Array]:
        """For the first and the second derivative in each log-price."""
        own = normals @ self._inverse
        return own / self._deviations, (own**2 - self._variances) / self._deviations**2

    def of_bump(self, normals: Array, asset: int, bump: float) -> Array:
        """The ratio of the densities with and without this change in the asset's log-price."""
        size = bump / self._deviations[asset]
        return np.exp(
            size * normals @ self._inverse[:, asset] - size**2 * self._variances[asset] / 2
        )

    def of_variance(self, normals: Array) -> Array:
        """For the derivative in the logarithm of all the variances together."""
        return (((normals @ self._moving) ** 2).sum(axis=1) - self._moving.trace()) / 2

    def of_parameters(self, normals: Array, weights: Array) -> Array:
        """For each volatility and then the rate, the weighted sum over each set's cases.

        The normals have the shape (sets, cases, assets).
        """
        flat = normals.reshape(-1, normals.shape[2])
        scores = flat @ self._root - self._deviations
        scores *= flat @ self._inverse
        sums = (weights[:, None] @ scores.reshape(normals.shape))[:, 0]
        mean = (self._inverse * self._root).sum(axis=0)
        vegas = (sums - weights.sum(axis=1, keepdims=True) * mean) / self._volatility
        return np.column_stack([vegas, (normals @ self._by_rate * weights).sum(axis=1)])


@dataclass(frozen=True, eq=False)
class Tilt:
    shifts: Array  # of one step's normals, in a row for each direction. There may be none.

    @classmethod
    def of(cls, model: OptionModel) -> "Tilt":
        """Along each of some directions, find where the payoff times its density is largest."""
        directions, dates = _directions(model), model.exercise_dates
        lines = directions[:, None] * _DISTANCES[:, None]
        worth = _final_payoffs(model, lines) * np.exp(-(_DISTANCES**2) / 2)
        peaks, distances = worth.max(axis=1), _DISTANCES[worth.argmax(axis=1)]
        plain = _final_payoffs(model, ndtri(even_points(_PILOT, model.n_assets)))
        poor = plain.mean() ** 2 <= _EFFECTIVE_SHARE * (plain**2).mean()
        far = poor & (peaks > _NEGLIGIBLE * peaks.max(initial=0))
        # The fit is poorest in the tails, and the residuals there grow with the prices' spread.
        spreads = np.abs(directions @ model.loadings).max(axis=1) * np.sqrt(dates)
        tails = directions[(spreads > _WIDE_SPREAD) & (model.barrier is None)] * _TAIL
        return cls(np.vstack([directions[far] * distances[far, None], tails]) / np.sqrt(dates))

    def for_one_step(self) -> "Tilt":
        """Without the shifts that matter only when they add up over many steps."""
        return Tilt(self.shifts[np.linalg.norm(self.shifts, axis=1) > _USUAL_STEP])

    def drawn(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """A shift for each draw. The last axis of `shape` holds four blocks of even points."""
        shifts = np.zeros((*shape, self.shifts.shape[1]))
        if len(self.shifts):
            moved = np.arange(shape[-1]) * 4 // shape[-1] % 2 == 1
            shifts[..., moved, :] = rng.choice(self.shifts, (*shape[:-1], moved.sum()))
        return shifts

    def ratios(self, sums: Array, steps: int = 1) -> Array:
        """The likelihood ratios of paths whose normals have these sums over so many steps."""
        if not len(self.shifts):
            return np.ones(sums.shape[:-1])
        exponents = sums @ self.shifts.T - steps * (self.shifts**2).sum(axis=1) / 2
        return 2 / (1 + np.exp(np.minimum(exponents, 600)).mean(axis=-1))


def _final_payoffs(model: OptionModel, normals: Array) -> Array:
    """At maturity, for the standardised sums of paths' normals."""
    dates = model.exercise_dates
    logs = dates * model.log_drift + np.sqrt(dates) * normals @ model.loadings
    prices = (model.spot * np.exp(np.minimum(logs, 60))).reshape(-1, model.n_assets)
    return model.payoffs(np.pad(prices, ((0, 0), (0, 2)))).reshape(normals.shape[:-1])


def _directions(model: OptionModel) -> Array:
    """Unit normals that move one asset most, or all of them together, each way."""
    together = model.loadings.sum(axis=1, keepdims=True)
    columns = together if model.one_dimensional else np.hstack([model.loadings, together])
    lengths = np.linalg.norm(columns, axis=0)
    units = (columns[:, lengths > 1e-12] / lengths[lengths > 1e-12]).T
    return np.vstack([units, -units])
