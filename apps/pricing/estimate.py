"""The value of holding an option from date 0, and its Greeks, sampled until they are precise.

The Greeks' errors allow for bias as well as for sampling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from falp.agents.core.fit import ValuePolicy
from falp.agents.policies.greedy import stopping_of
from falp.apps.pricing.likelihood import Scores, Tilt
from falp.apps.pricing.steps import Corrections, FirstStep, Paths, at_date_0
from falp.envs.core import Array
from falp.envs.option import OptionModel
from falp.utils import progress
from falp.utils.machine import shared

_BATCH, _LEAST_BATCHES = 256, 4
_FEW_DATES = 25  # longer steps need more successors
_WORK = 1e8  # in the units of `_most_batches`: about five seconds on two cores
_PRICE_ERROR = 3e-4  # standard errors at which to stop, as shares of each figure
_GREEK_ERRORS = np.array([2.5e-3, 2.5e-2, 7.5e-3])
_SPOT_BUMP, _VOLATILITY_BUMP, _RATE_BUMP = 0.02, 0.01, 0.004
_LOSS_SHARE = 0.5  # of the duality gap. The rest is taken to be the dual's own slack.
_TAIL_RATE = 3.0  # times as fast as the price, the loss may change far out of the money


@dataclass(frozen=True)
class Estimate:
    """Some figures, and their standard errors."""

    mean: Array
    stderr: Array

    @classmethod
    def zero(cls, *shape: int) -> "Estimate":
        return cls(np.zeros(shape), np.zeros(shape))

    @classmethod
    def of_sum(cls, *samples: Array) -> "Estimate":
        """The sum of the means of independent samples."""
        variance = sum(each.var(axis=0, ddof=1) / len(each) for each in samples)
        return cls(np.asarray(sum(each.mean(axis=0) for each in samples)), np.sqrt(variance))

    def widened(self, error: Array | float) -> "Estimate":
        return Estimate(self.mean, np.hypot(self.stderr, error))


@dataclass(frozen=True)
class Holding:
    earned: Estimate  # by the policy
    best: Estimate  # the dual
    greeks: Estimate  # delta, gamma and vega, in a row for each asset; 0 where they are not `known`
    others: Estimate  # the derivative in the logarithm of the first step's variances, and rho
    known: Array
    exercise_probability: float
    paths: int


def estimate_holding(
    model: OptionModel,
    policy: ValuePolicy,
    rng: np.random.Generator,
    greeks: bool,
    paths: int | None = None,
) -> Holding:
    """Unless `paths` is given, they are added until the errors are small or the work is done."""
    scores, twins = Scores(model), _first_twins(model)
    known = scores.usable & greeks
    leaders, threads = np.unique(twins[known]), stopping_of(policy.problem).thread_safe
    tilt = Tilt.of(model)
    first = FirstStep(model, policy.value, threads, len(leaders), scores, tilt.for_one_step(), rng)
    slopes = np.zeros((len(first.values), model.n_assets, 3))
    for leader in leaders:
        slopes[:, twins == leader] = first.slopes(leader)[:, None]
    others = first.others(slopes[:, :, 0]) if greeks else np.zeros((len(slopes), 2))
    unseen = np.outer(first.unseen_slope * known / np.maximum(model.volatility, 1e-9), [0, 0, 1])
    inner = 64 if model.exercise_dates <= _FEW_DATES else 32
    alike = (twins[:, None] == twins) * known[:, None] / np.bincount(twins)[twins]

    def batch(rng: np.random.Generator) -> Corrections:
        found = Paths(model, policy, scores, tilt, _BATCH, inner, rng).corrections()
        return found._replace(slopes=alike @ found.slopes)

    most = _most_batches(model, inner) if paths is None else -(-paths // _BATCH)
    batches, wanted = list[Corrections](), _LEAST_BATCHES if paths is None else most
    while True:
        while len(batches) < wanted:
            streams = rng.spawn(min(wanted - len(batches), 8))
            batches += shared(batch, streams) if threads else map(batch, streams)
            progress.advance(len(streams) / most)
        later = Corrections(*map(np.concatenate, zip(*batches, strict=True)))
        holding = Holding(
            Estimate.of_sum(first.values, later.earned).widened(first.unseen),
            Estimate.of_sum(first.values, later.best).widened(first.unseen),
            Estimate.of_sum(_as_greeks(model, slopes), _as_greeks(model, later.slopes)).widened(
                unseen
            ),
            Estimate.of_sum(others, later.others).widened(
                first.unseen_slope * np.array([0.5, 0.0])
            ),
            known,
            min(float(later.exercised.mean()), 1.0),
            len(later.earned),
        )
        shortfall = _shortfall(model, holding)
        if shortfall <= 1 or wanted >= most:
            return holding
        wanted = min(2 * math.ceil(wanted * min(shortfall**2, 4) / 2), most)


def _first_twins(model: OptionModel) -> Array:
    """For each asset, the first that has the same Greeks by symmetry."""
    if not model.exchangeable:
        return np.arange(model.n_assets)
    return (model.spot[:, None] == model.spot).argmax(axis=1)


def _as_greeks(model: OptionModel, slopes: Array) -> Array:
    """From derivatives in the log-prices to those in the prices."""
    first, second, vega = np.moveaxis(slopes, 2, 0)
    return np.stack([first / model.spot, (second - first) / model.spot**2, vega], axis=2)


def _shortfall(model: OptionModel, holding: Holding) -> float:
    """How many times too large the worst standard error is."""
    price, greeks = abs(float(holding.earned.mean)), holding.greeks
    if price == 0:
        return 0.0
    # A Greek near zero is judged against the size that a price like this one could give it.
    usual = price / np.column_stack([model.spot, model.spot**2 / 4, np.ones(model.n_assets)])
    sizes = np.maximum(np.abs(greeks.mean).max(axis=0), usual / np.sqrt(model.n_assets))
    worst = (greeks.stderr / (_GREEK_ERRORS * sizes)).max()
    return max(float(holding.best.stderr) / (_PRICE_ERROR * price), float(worst))


def _most_batches(model: OptionModel, inner: int) -> int:
    each = model.n_assets + (4 if model.one_dimensional else 12)  # the cost of one successor
    work = _BATCH * model.exercise_dates * inner * each
    return max(2 * round(_WORK / work / 2), _LEAST_BATCHES)


Repricing = Callable[..., Estimate]  # the value of holding, with these terms changed


class Greeks(NamedTuple):
    by_asset: Estimate  # delta, gamma and vega, in a row for each asset
    theta: Estimate
    rho: Estimate


def greeks_of(model: OptionModel, held: Holding, repriced: Repricing) -> Greeks:
    """An asset with no noise of its own has no likelihood ratio, so it is bumped and repriced."""
    means, errors, twins = held.greeks.mean.copy(), held.greeks.stderr.copy(), _first_twins(model)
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
