"""The Greeks of holding an option, with errors that allow for bias as well as for sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from falp.envs.core import Array
from falp.envs.option.model import OptionModel
from falp.pricing.estimate import Estimate, Holding, first_twins
from falp.pricing.steps import at_date_0

_SPOT_BUMP, _VOLATILITY_BUMP, _RATE_BUMP = 0.02, 0.01, 0.004
_LOSS_SHARE = 0.5  # of the duality gap. The rest is taken to be the dual's own slack.
_TAIL_RATE = 3.0  # times as fast as the price, the loss may change far out of the money

Repricing = Callable[..., Estimate]  # the value of holding, with these terms changed


class Greeks(NamedTuple):
    by_asset: Estimate  # delta, gamma and vega, in a row for each asset
    theta: Estimate
    rho: Estimate


def greeks_of(model: OptionModel, held: Holding, repriced: Repricing) -> Greeks:
    """An asset with no noise of its own has no likelihood ratio, so it is bumped and repriced."""
    means, errors, twins = held.greeks.mean.copy(), held.greeks.stderr.copy(), first_twins(model)
    (by_variance, rho), (variance_error, rho_error) = held.others.mean, held.others.stderr
    for asset in np.unique(twins[~held.known]):
        means[twins == asset], errors[twins == asset] = _by_repricing(model, held, asset, repriced)
    if not held.known.all():
        up, down = (repriced(rate=model.rate + sign * _RATE_BUMP) for sign in (1, -1))
        bent = min(_RATE_BUMP * model.maturity, 1.0)
        (rho, _), (rho_error, _) = _differences(up, held.earned, down, _RATE_BUMP, bent)
    # As time passes only the first step shortens, and loses discount, drift and variance.
    drifts = model.log_drift * model.spot / model.period
    theta = model.rate * held.earned.mean - drifts @ means[:, 0] - by_variance / model.period
    theta_error = np.hypot(np.abs(drifts) @ errors[:, 0], variance_error / model.period)
    theta_error = np.hypot(theta_error, model.rate * held.earned.stderr)
    sampled = Estimate(means, errors), Estimate(theta, theta_error), Estimate(rho, rho_error)
    return _with_policy_bias(Greeks(*sampled), model, held)


def greeks_of_payoff(model: OptionModel) -> Greeks:
    """For an option that is best exercised at once."""

    def paid(spot: Array) -> float:
        return float(model.moneyness(at_date_0(spot))[0])

    greeks, middle = np.zeros((model.n_assets, 3)), paid(model.spot)
    for asset, bump in enumerate(np.diag(1e-4 * model.spot)):
        up, down, size = paid(model.spot + bump), paid(model.spot - bump), bump[asset]
        greeks[asset, :2] = (up - down) / (2 * size), (up - 2 * middle + down) / size**2
    return Greeks(Estimate(greeks, np.zeros(greeks.shape)), Estimate.zero(), Estimate.zero())


def _by_repricing(
    model: OptionModel, held: Holding, asset: int, repriced: Repricing
) -> tuple[Array, Array]:
    """One asset's delta, gamma and vega, and their errors."""
    alone, volatility = np.arange(model.n_assets) == asset, model.volatility[asset]
    bump, deviation = _SPOT_BUMP * model.spot[asset], volatility * np.sqrt(model.period)
    up, down = (repriced(spot=model.spot + sign * bump * alone) for sign in (1, -1))
    bent = _SPOT_BUMP / max(3 * deviation, _SPOT_BUMP)
    by_spot, spot_errors = _differences(up, held.earned, down, bump, bent)
    # Near zero the volatility cannot fall, so the three prices lie above it.
    lowest = max(volatility - _VOLATILITY_BUMP, 0.0)
    levels = [lowest + step * _VOLATILITY_BUMP for step in (2, 1, 0)]
    prices = [
        held.earned
        if np.isclose(level, volatility)
        else repriced(volatility=np.where(alone, level, model.volatility))
        for level in levels
    ]
    bent = _VOLATILITY_BUMP / max(volatility, _VOLATILITY_BUMP)
    (vega, bend), (vega_error, _) = _differences(
        prices[0], prices[1], prices[2], _VOLATILITY_BUMP, bent
    )
    vega += bend * (volatility - levels[1])
    return np.append(by_spot, vega), np.append(spot_errors, vega_error)


def _differences(
    up: Estimate, middle: Estimate, down: Estimate, bump: float, bent: float
) -> tuple[Array, Array]:
    """The first two derivatives, and their errors.

    `bent` is the share by which the second may change within a bump, which is 1 at a kink.
    """
    weights = np.array([[0.5, 0, -0.5], [1, -2, 1]]) / [[bump], [bump**2]]
    slopes = weights @ [up.mean, middle.mean, down.mean]
    sampling = np.sqrt(weights**2 @ np.square([up.stderr, middle.stderr, down.stderr]))
    return slopes, np.hypot(sampling, bent * abs(slopes[1]) * np.array([bump / 2, bent]))


def _with_policy_bias(greeks: Greeks, model: OptionModel, held: Holding) -> Greeks:
    """Allow for the slopes of the fitted policy's loss, which the duality gap limits.

    That loss is a mean over paths, so it changes by about itself when they move by a deviation. Far
    out of the money it changes faster, as the price does.
    """
    gap = max(float(held.best.mean - held.earned.mean), 0.0)
    loss = _LOSS_SHARE * float(np.hypot(gap, held.earned.stderr))
    share = _TAIL_RATE * loss / max(float(held.best.mean), loss, 1e-300)
    # It may arise at any date from the first to the last.
    years, volatility = np.sqrt(model.period * model.maturity), np.maximum(model.volatility, 0.01)
    moves = model.spot * volatility * np.sqrt(years)
    by_asset = 1 / np.sqrt(model.n_assets) / np.column_stack([moves, moves**2, volatility])
    rates = by_asset, 1 / years, np.sqrt(model.maturity) / volatility.mean()
    return Greeks(
        *(
            greek.widened(np.maximum(loss * rate, share * np.abs(greek.mean)))
            for greek, rate in zip(greeks, rates, strict=True)
        )
    )
