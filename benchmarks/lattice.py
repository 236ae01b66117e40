"""One asset's Bermudan price and Greeks on a fine lattice, to judge `falp.price` by.

It shares no code with the simulation. A geometric basket without a barrier reduces to one asset.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr

from falp.envs.core.checks import Array
from falp.envs.option.model import OptionModel

_NODES_A_DEVIATION = 100  # of one step
_SPOT_BUMP, _VOLATILITY_BUMP, _TIME_BUMP, _RATE_BUMP = 2e-4, 2e-4, 1e-3, 1e-4


def lattice_price(model: OptionModel, elapsed: float = 0.0) -> float:
    """Of a named payoff on one asset, or a geometric one with no barrier, after `elapsed` years."""
    coarse, fine = (_on_nodes(model, elapsed, count * _NODES_A_DEVIATION) for count in (1, 2))
    return (4 * fine - coarse) / 3  # the error falls with the square of the spacing


def _on_nodes(model: OptionModel, elapsed: float, nodes: int) -> float:
    period, covariance = model.maturity / model.exercise_dates, np.outer(*[model.volatility] * 2)
    deviation = np.sqrt((covariance * model.correlation).mean() * period)
    drift = (model.rate - model.dividend - model.volatility**2 / 2).mean() * period
    start, gap = np.log(model.spot).mean(), min(deviation, 1.0) / nodes
    # A call is valued in units of its asset, since rounding would otherwise drown its small values.
    # That moves the mean of a step by its variance.
    power = int("call" in model.payoff)
    discount = np.exp(power * (drift + deviation**2 / 2) - model.rate * period)
    drift += power * deviation**2
    reach = int(
        (9 * deviation * model.exercise_dates**0.5 + abs(drift) * model.exercise_dates) / gap
    )
    # Cells have an edge at the barrier, and do not move with the spot.
    anchor = np.log(model.barrier or model.strike or 1.0)
    edges = anchor + gap * (round((start - anchor) / gap) + np.arange(-reach, reach + 1))
    prices = np.exp(edges[1:] - gap / 2)
    alive = prices < (model.barrier or np.inf)
    payoffs = np.maximum(1 - model.strike / prices if power else model.strike - prices, 0)
    widest = int((8 * deviation + abs(drift)) / gap)
    chances = np.diff(ndtr(((np.arange(-widest, widest + 2) - 0.5) * gap - drift) / deviation))
    values = payoffs * alive
    for _ in range(model.exercise_dates - 1):
        values = np.maximum(payoffs, discount * fftconvolve(values, chances[::-1], "same")) * alive
    left = 1 - elapsed / period  # of the first step
    chances = np.diff(ndtr((edges - start - left * drift) / (deviation * left**0.5)))
    return float(np.exp(power * start) * discount**left * chances @ values)


def lattice_greeks(model: OptionModel) -> dict[str, Array]:
    middle, rows = lattice_price(model), []
    for one, spot in zip(np.eye(model.n_assets), model.spot, strict=True):
        bump = _SPOT_BUMP * spot
        up, down = (
            lattice_price(replace(model, spot=model.spot + sign * bump * one)) for sign in (1, -1)
        )
        wider, narrower = (
            lattice_price(
                replace(model, volatility=model.volatility + sign * _VOLATILITY_BUMP * one)
            )
            for sign in (1, -1)
        )
        rows.append(
            [
                (up - down) / (2 * bump),
                (up - 2 * middle + down) / bump**2,
                (wider - narrower) / (2 * _VOLATILITY_BUMP),
            ]
        )
    moment = _TIME_BUMP * model.period
    later, sooner = (lattice_price(model, sign * moment) for sign in (1, -1))
    up, down = (
        lattice_price(replace(model, rate=model.rate + x)) for x in (_RATE_BUMP, -_RATE_BUMP)
    )
    others = {"theta": (later - sooner) / (2 * moment), "rho": (up - down) / (2 * _RATE_BUMP)}
    return dict(zip(("delta", "gamma", "vega"), np.transpose(rows), strict=True)) | {
        name: np.array(value) for name, value in others.items()
    }
