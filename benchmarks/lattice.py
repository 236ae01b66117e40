"""One asset's Bermudan price and Greeks on a fine lattice, to judge `falp.price` by.

It shares no code with the simulation. A geometric basket without a barrier reduces to one asset.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import ndtr

from falp.envs.core.checks import Array
from falp.envs.option.model import OptionModel

_NODES_A_DEVIATION = 150  # of one step
_SPOT_BUMP, _VOLATILITY_BUMP = 0.002, 0.001


def lattice_price(model: OptionModel) -> float:
    """Of a named payoff on one asset, or of a geometric one with no barrier."""
    period, covariance = model.maturity / model.exercise_dates, np.outer(*[model.volatility] * 2)
    deviation = np.sqrt((covariance * model.correlation).mean() * period)
    drift = (model.rate - model.dividend - model.volatility**2 / 2).mean() * period
    start, gap = np.log(model.spot).mean(), deviation / _NODES_A_DEVIATION
    reach = int(
        (7 * deviation * model.exercise_dates**0.5 + abs(drift) * model.exercise_dates) / gap
    )
    # Cells have an edge at the barrier, and do not move with the spot.
    anchor = np.log(model.barrier or model.strike or 1.0)
    edges = anchor + gap * (round((start - anchor) / gap) + np.arange(-reach, reach + 1))
    prices = np.exp(edges[1:] - gap / 2)
    alive = prices < (model.barrier or np.inf)
    payoffs = np.maximum((prices - model.strike) * (1 if "call" in model.payoff else -1), 0)
    moves = (np.arange(-8 * _NODES_A_DEVIATION, 8 * _NODES_A_DEVIATION + 2) - 0.5) * gap
    chances, discount = np.diff(ndtr((moves - drift) / deviation)), np.exp(-model.rate * period)
    values = payoffs * alive
    for _ in range(model.exercise_dates - 1):
        values = np.maximum(payoffs, discount * fftconvolve(values, chances[::-1], "same")) * alive
    return float(discount * np.diff(ndtr((edges - start - drift) / deviation)) @ values)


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
    return dict(zip(("delta", "gamma", "vega"), np.transpose(rows), strict=True))
