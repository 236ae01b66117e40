"""The least and the most that an option can be worth without arbitrage."""

import numpy as np

from falp.envs.option.model import OptionModel
from falp.envs.option.payoffs import PAYOFFS


def arbitrage_limits(model: OptionModel) -> tuple[float, float]:
    """Nothing is known of a user's own payoff, but that it is not negative."""
    if callable(model.payoff):
        return 0.0, np.inf
    dates = np.arange(not model.exercise_now, model.exercise_dates + 1)[:, None]
    discounts, (underlying, sign, averages) = model.discount ** dates[:, 0], PAYOFFS[model.payoff]
    # Logarithms, since a forward price may overflow where its present value does not.
    present = np.log(model.spot) - model.dividend * model.period * dates
    if model.payoff.startswith("geometric"):  # it is one asset, whose variance lowers its forward
        own, joint = (
            (model.loadings**2).sum(axis=0).mean(),
            (model.loadings.mean(axis=1) ** 2).sum(),
        )
        present = present.mean(axis=1, keepdims=True) - (own - joint) * dates / 2
    assets, strikes = np.exp(present), model.strike * discounts
    # Each payoff is convex, so it is worth at least what the forward prices would pay.
    least = max((sign * (underlying(assets, axis=1) - strikes)).max(), 0.0)
    # A put pays at most its strike, and a call at most the assets.
    most = strikes.max() if sign < 0 else (np.mean if averages else np.sum)(assets.max(axis=0))
    if model.barrier is None:
        return float(least), float(most)
    capped = max(model.barrier - model.strike, 0.0) * discounts.max() if sign > 0 else np.inf
    return 0.0, float(min(most, capped))
