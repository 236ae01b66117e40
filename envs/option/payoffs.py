"""What exercise pays: the named payoffs, and checks of a user's own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from falp.envs.core import Array, checks

_WANTED = "payoff must turn an array of (rows, n_assets) prices into one number for each row"


class Named(NamedTuple):
    underlying: Callable[..., Array]  # of prices, along an axis
    sign: int  # 1 for a call, and -1 for a put
    averages: bool


def _geometric_mean(prices: Array, axis: int) -> Array:
    return np.exp(np.log(np.maximum(prices, 1e-300)).mean(axis=axis))


PAYOFFS = {
    "max-call": Named(np.max, 1, False),
    "min-put": Named(np.min, -1, False),
    "basket-call": Named(np.mean, 1, True),
    "basket-put": Named(np.mean, -1, True),
    "geometric-call": Named(_geometric_mean, 1, True),
    "geometric-put": Named(_geometric_mean, -1, True),
}


def check_payoff(payoff: Any, spot: Array) -> Any:
    """A name, or a function that passes a trial around the spot prices."""
    if not callable(payoff):
        return checks.choice("payoff", payoff, PAYOFFS)
    # More rows than assets, so that reducing the wrong axis shows.
    trial = spot * np.random.default_rng(0).uniform(0.5, 1.5, (len(spot) + 32, len(spot)))
    try:
        paid = payoff(trial.copy())
    except Exception as error:
        raise ValueError(f"{_WANTED}, but raised {type(error).__name__}: {error}") from error
    checked_payoffs(paid, trial)
    return payoff


def checked_payoffs(result: Any, prices: Array) -> Array:
    paid = checks.floats("payoff's result", result)
    if paid.shape != (len(prices),):
        raise ValueError(f"{_WANTED}, but gave shape {paid.shape} for prices of {prices.shape}")
    if (bad := ~(np.isfinite(paid) & (paid >= 0))).any():
        row = bad.argmax()
        remedy = "cut it off with np.maximum(..., 0)" if paid[row] < 0 else "correct it"
        raise ValueError(
            f"payoff must be finite and not negative, but is {paid[row]:g} at the prices "
            f"{prices[row]}; {remedy}"
        )
    return paid
