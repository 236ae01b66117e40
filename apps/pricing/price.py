"""`falp.price`: fit, bracket the price, and gather the Greeks."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.core.streams import Purpose, resolved_seed, stream
from falp.apps.pricing.estimate import (
    Estimate,
    Holding,
    estimate_holding,
    greeks_of,
    greeks_of_payoff,
)
from falp.apps.pricing.steps import REPEATS, at_date_0
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import Array
from falp.envs.option import PAYOFFS, OptionModel, OptionStopping
from falp.utils import checks, notices
from falp.utils.machine import own_threads
from falp.utils.progress import hidden, progress_bar

# A quantile of Student's t, since the first step's error is estimated from few repeats.
_DEVIATIONS = float(stdtrit(REPEATS - 1, 0.975))
_BUMPED_PATHS = 2048
# An interval is wide if it spans more than this share of the price.
_WIDE = 0.01


class WideIntervalWarning(UserWarning):
    """A price's confidence interval is wider than most uses allow."""


@dataclass(frozen=True, eq=False)
class Price:
    """An option's price. Delta, gamma and vega have an entry for each asset.

    Attributes:
        value: What the fitted exercise policy earns.
        stderr: Its standard error.
        low: The lower end of a 95% interval for the true price.
        high: The upper end, from the martingale dual.
        delta: The price's slope in the asset's spot.
        gamma: That delta's slope in the same spot.
        vega: The slope in the asset's volatility, for a whole unit and not for a percentage point.
        theta: The change in the price for a year of passing time, as the exercise dates draw near.
        rho: The slope in the rate, for a whole unit.
        delta_stderr: The standard error of `delta`, with an allowance for its bias.
        gamma_stderr: That of `gamma`.
        vega_stderr: That of `vega`.
        theta_stderr: That of `theta`.
        rho_stderr: That of `rho`.
        exercise_probability: The risk-neutral chance that the policy exercises for a payoff.
        paths: How many were simulated.
        agent: The fitted `AdaptiveFALP`.

    Examples:
        >>> env = gym.make("KnockOutBermudan-v0", n_assets=1, exercise_dates=2)
        >>> result = falp.price(env)
        >>> result.low < result.value < result.high, result.delta.shape
        (True, (1,))
    """

    value: float
    stderr: float
    low: float
    high: float
    delta: Array
    gamma: Array
    vega: Array
    delta_stderr: Array = field(repr=False)
    gamma_stderr: Array = field(repr=False)
    vega_stderr: Array = field(repr=False)
    exercise_probability: float
    paths: int = field(repr=False)
    agent: AdaptiveFALP = field(repr=False)
    theta: float = math.nan
    rho: float = math.nan
    theta_stderr: float = field(default=math.nan, repr=False)
    rho_stderr: float = field(default=math.nan, repr=False)


def price(env: Any, seed: int | None = 0, *, paths: int | None = None) -> Price:
    """Fit an exercise policy, and price the option on paths that the fit has not seen.

    Args:
        env: A `KnockOutBermudan-v0` environment.
        seed: Equal seeds give equal results; None draws a fresh one.
        paths: How many to simulate, at least. By default they are added until the standard errors
            are small, for a few seconds at most.

    Returns:
        A `Price`, with a 95% interval and the Greeks. An interval over 1% wide gives a warning.

    Raises:
        ValueError: If `env` is another problem, or its payoff function gives a bad value.

    Examples:
        >>> contract = dict(n_assets=1, spot=90, volatility=0, payoff="min-put", exercise_dates=3)
        >>> result = falp.price(gym.make("KnockOutBermudan-v0", exercise_now=True, **contract))
        >>> result.value, round(result.delta.item(), 6)
        (10.0, -1.0)
    """
    problem = problem_of(env, fallback=0.99)
    if not isinstance(problem.stopping, OptionStopping):
        raise ValueError(
            "price needs env to be KnockOutBermudan-v0, and no subclass of it. For another "
            "stopping problem, fit an AdaptiveFALP and call falp.bound."
        )
    model = problem.stopping.model
    seed = resolved_seed(checks.optional_whole("seed", seed, 0))
    paths = checks.optional_whole("paths", paths, 2, 10_000_000)
    if model.is_terminal(at_date_0(model.spot))[0]:
        notices.warn(
            f"A spot of {model.spot.max():g} has already reached the barrier of {model.barrier:g}, "
            "so the contract is void and its price is 0.",
            stacklevel=2,
        )
    agent = _fitted(model, seed)
    with own_threads(), progress_bar("Price", 1):
        held = _holding(model, agent, seed, paths, greeks=True)
        payoff = _payoff_now(model, model.spot)
        earned, stderr = float(held.earned.mean), float(held.earned.stderr)
        at_once = payoff > 0 and payoff >= earned
        repriced = partial(_repriced, model, seed)
        greeks = greeks_of_payoff(model) if at_once else greeks_of(model, held, repriced)
    least, most = arbitrage_limits(model)
    ends = earned - _DEVIATIONS * stderr, earned, held.best.mean + _DEVIATIONS * held.best.stderr
    low, value, high = np.clip(
        np.maximum.accumulate(np.array(ends)), max(least, payoff), max(most, payoff)
    ).tolist()
    if high - low > _WIDE * value:
        notices.warn(
            f"The price's 95% interval, {low:.4g} to {high:.4g}, is over {_WIDE:.0%} wide. More "
            "paths may narrow it.",
            WideIntervalWarning,
            stacklevel=2,
        )
    delta, gamma, vega = greeks.by_asset.mean.T + 0.0  # no minus zeros
    delta_stderr, gamma_stderr, vega_stderr = greeks.by_asset.stderr.T
    return Price(
        value,
        0.0 if at_once else stderr,
        low,
        high,
        delta,
        gamma,
        vega,
        delta_stderr,
        gamma_stderr,
        vega_stderr,
        1.0 if at_once else held.exercise_probability,
        held.paths,
        agent,
        theta=float(greeks.theta.mean) + 0.0,
        rho=float(greeks.rho.mean) + 0.0,
        theta_stderr=float(greeks.theta.stderr),
        rho_stderr=float(greeks.rho.stderr),
    )


def _repriced(model: OptionModel, seed: int, **changes: Any) -> Estimate:
    other = replace(model, **changes)
    with hidden():
        agent = _fitted(other, seed)
        return _holding(other, agent, seed, _BUMPED_PATHS, greeks=False).earned


def _fitted(model: OptionModel, seed: int) -> AdaptiveFALP:
    # A fit's warnings name settings that `price` lacks, and a poor policy shows in the interval.
    with notices.silenced():
        return AdaptiveFALP(seed=seed).fit(model)


def _holding(
    model: OptionModel, agent: AdaptiveFALP, seed: int, paths: int | None, greeks: bool
) -> Holding:
    if model.is_terminal(at_date_0(model.spot))[0]:
        zero, known = Estimate.zero, np.ones(model.n_assets, bool)
        return Holding(zero(), zero(), zero(model.n_assets, 3), zero(2), known, 0.0, 0)
    return estimate_holding(model, agent.fitted.policy, stream(Purpose.PRICE, seed), greeks, paths)


def _payoff_now(model: OptionModel, spot: Array) -> float:
    return float(model.payoffs(at_date_0(spot))[0]) if model.exercise_now else 0.0


def arbitrage_limits(model: OptionModel) -> tuple[float, float]:
    """Nothing is known of a user's own payoff, but that it is not negative."""
    if callable(model.payoff):
        return 0.0, np.inf
    dates = np.arange(not model.exercise_now, model.exercise_dates + 1)[:, None]
    discounts, (underlying, sign, averages) = model.discount ** dates[:, 0], PAYOFFS[model.payoff]
    # Logarithms, since a forward price may overflow where its present value does not.
    present = np.log(model.spot) - model.dividend * model.period * dates
    if model.payoff.startswith("geometric"):  # it is one asset, whose variance lowers its forward
        own = (model.loadings**2).sum(axis=0).mean()
        joint = (model.loadings.mean(axis=1) ** 2).sum()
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
