"""`falp.price`: fit, bracket the price, and gather the Greeks."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.common.cores import own_threads
from falp.agents.common.progress import hidden, progress_bar
from falp.agents.common.streams import Purpose, stream
from falp.agents.fitting.job import resolved_seed
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.option.model import OptionModel
from falp.pricing.estimate import Estimate, Holding, estimate_holding, first_twins
from falp.pricing.first_step import REPEATS

# A quantile of Student's t, since the first step's error is estimated from few repeats.
_DEVIATIONS = float(stdtrit(REPEATS - 1, 0.975))
_SPOT_BUMP, _VOLATILITY_BUMP, _BUMPED_PATHS = 0.02, 0.01, 2048


@dataclass(frozen=True, eq=False)
class Price:
    """An option's price. Each Greek has an entry for each asset.

    Attributes:
        value: What the fitted exercise policy earns.
        stderr: Its standard error.
        low: The lower end of a 95% interval for the true price.
        high: The upper end, from the martingale dual.
        delta: The price's slope in the asset's spot.
        gamma: That delta's slope in the same spot.
        vega: The slope in the asset's volatility, for a whole unit and not for a percentage point.
        delta_stderr: The standard error of `delta`.
        gamma_stderr: That of `gamma`.
        vega_stderr: That of `vega`.
        exercise_probability: The risk-neutral chance that the policy exercises for a payoff.
        paths: How many were simulated.
        agent: The fitted `AdaptiveFALP`.

    Example:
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


def price(env: Any, seed: int | None = 0, *, paths: int | None = None) -> Price:
    """Fit an exercise policy, and price the option on paths that the fit has not seen.

    Args:
        env: A `KnockOutBermudan-v0` environment.
        seed: Equal seeds give equal results; None draws a fresh one.
        paths: How many to simulate, at least. By default they are added until the standard errors
            are small, for a few seconds at most.

    Returns:
        A `Price`, with a 95% interval and the Greeks.

    Raises:
        ValueError: If `env` is another problem, or its payoff function gives a bad value.

    Example:
        >>> contract = dict(n_assets=1, spot=90, volatility=0, payoff="min-put", exercise_dates=3)
        >>> result = falp.price(gym.make("KnockOutBermudan-v0", exercise_now=True, **contract))
        >>> result.value, round(result.delta.item(), 6)
        (10.0, -1.0)
    """
    problem = problem_of(env, fallback=0.99)
    if not (problem.stopping and isinstance(model := problem.stopping.assets, OptionModel)):
        raise ValueError(
            "price needs env to be KnockOutBermudan-v0, and no subclass of it. For another "
            "stopping problem, fit an AdaptiveFALP and call falp.bound."
        )
    seed = resolved_seed(checks.optional_whole("seed", seed, 0))
    paths = checks.optional_whole("paths", paths, 2, 10_000_000)
    agent = AdaptiveFALP(seed=seed).fit(model)
    with own_threads(), progress_bar("Price", 1):
        held = _holding(model, agent, seed, paths, greeks=True)
        payoff = _payoff_now(model, model.spot)
        earned, stderr = float(held.earned.mean), float(held.earned.stderr)
        at_once = payoff > 0 and payoff >= earned
        greeks = _of_payoff(model) if at_once else _completed(model, held, seed)
    value, (delta, gamma, vega) = max(earned, payoff), greeks.mean.T + 0.0  # no minus zeros
    delta_stderr, gamma_stderr, vega_stderr = greeks.stderr.T
    return Price(
        value,
        0.0 if at_once else stderr,
        max(earned - _DEVIATIONS * stderr, payoff),
        max(float(held.best.mean + _DEVIATIONS * held.best.stderr), value),
        delta,
        gamma,
        vega,
        delta_stderr,
        gamma_stderr,
        vega_stderr,
        1.0 if at_once else held.exercise_probability,
        held.paths,
        agent,
    )


def _holding(
    model: OptionModel, agent: AdaptiveFALP, seed: int, paths: int | None, greeks: bool
) -> Holding:
    if model.is_terminal(_at_date_0(model.spot))[0]:
        nothing, none = Estimate(np.zeros(()), np.zeros(())), np.zeros((model.n_assets, 3))
        return Holding(
            nothing, nothing, Estimate(none, none), np.ones(model.n_assets, bool), 0.0, 0
        )
    return estimate_holding(model, agent.fitted.policy, stream(Purpose.PRICE, seed), greeks, paths)


def _at_date_0(spot: Array) -> Array:
    return np.append(spot, [0.0, 0.0])[None]


def _payoff_now(model: OptionModel, spot: Array) -> float:
    return float(model.payoffs(_at_date_0(spot))[0]) if model.exercise_now else 0.0


def _of_payoff(model: OptionModel) -> Estimate:
    greeks, middle = np.zeros((model.n_assets, 3)), model.moneyness(_at_date_0(model.spot))[0]
    for asset, bump in enumerate(np.diag(1e-4 * model.spot)):
        up, down = (model.moneyness(_at_date_0(model.spot + sign * bump))[0] for sign in (1, -1))
        greeks[asset, :2] = (
            (up - down) / (2 * bump[asset]),
            (up - 2 * middle + down) / bump[asset] ** 2,
        )
    return Estimate(greeks, np.zeros(greeks.shape))


def _completed(model: OptionModel, held: Holding, seed: int) -> Estimate:
    """An asset with no noise of its own has no likelihood ratio, so it is bumped and repriced."""
    greeks, errors, twins = held.greeks.mean.copy(), held.greeks.stderr.copy(), first_twins(model)

    def repriced(name: str, asset: int, change: float) -> Estimate:
        moved = getattr(model, name) + change * (np.arange(model.n_assets) == asset)
        other = replace(model, **{name: moved})
        with hidden():
            agent = AdaptiveFALP(seed=seed).fit(other)
            return _holding(other, agent, seed, _BUMPED_PATHS, greeks=False).earned

    for asset in np.unique(twins[~held.known]):
        bump, fall = _SPOT_BUMP * model.spot[asset], min(_VOLATILITY_BUMP, model.volatility[asset])
        prices = [repriced("spot", asset, sign * bump) for sign in (1, -1)] + [held.earned]
        prices += [repriced("volatility", asset, change) for change in (_VOLATILITY_BUMP, -fall)]
        weights = np.array([[0.5, -0.5, 0, 0, 0], [1, 1, -2, 0, 0], [0, 0, 0, 1, -1]])
        weights /= np.array([[bump], [bump**2], [_VOLATILITY_BUMP + fall]])
        greeks[twins == asset] = weights @ [each.mean for each in prices]
        errors[twins == asset] = np.sqrt(weights**2 @ [each.stderr**2 for each in prices])
    return Estimate(greeks, errors)
