"""Importance sampling, for a price that comes from paths which plain sampling seldom draws.

That is so far out of the money, and for a call on a volatile asset. A sample that lacks those paths
looks precise and is wrong. So half of the draws are shifted towards them, and each is weighed by
its likelihood ratio. The other half stay as they are, which keeps every ratio below two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from falp.envs.core.checks import Array
from falp.envs.core.points import even_points
from falp.envs.option.model import OptionModel

_DISTANCES = np.linspace(0, 12, 97)  # from the mean at maturity, in standard deviations
_PILOT, _EFFECTIVE_SHARE = 4096, 0.15  # plain sampling is poor if fewer of its draws count
_USUAL_STEP = 0.6  # the largest shift that one step can do without
_WIDE_SPREAD, _TAIL = 0.6, 2.5  # a log-price's deviation at maturity, and a distance
_NEGLIGIBLE = 1e-3  # of the best direction's contribution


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
