"""A knock-out Bermudan option on geometric Brownian motions (Pakiman et al., section 7.1)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy.special import ndtr, ndtri

from falp.envs.core import Array, Problem
from falp.envs.core.names import numbered
from falp.envs.core.noise import Outcomes
from falp.envs.core.problem import BuiltInModel
from falp.envs.core.stopping import Stopping
from falp.utils import checks

MAX_ASSETS = 200
MAX_DATES = 5_000
EXERCISE = 1

_MAX_PRICE = 1e30
_NEGLIGIBLE_CHANCE = 1e-6
_WANTED = "payoff must turn an array of (rows, n_assets) prices into one number for each row"


@dataclass(eq=False)
class OptionModel(BuiltInModel):
    """The state is the prices, a knocked-out flag and the date."""

    n_assets: int
    spot: Any
    strike: float
    barrier: float | None
    rate: float
    dividend: Any
    volatility: Any
    correlation: Any
    maturity: float
    exercise_dates: int
    payoff: Any
    exercise_now: bool = False

    action_names = ("exercise",)

    def __post_init__(self) -> None:
        self._check_parameters()
        self.period = period = self.maturity / self.exercise_dates
        self.discount = float(np.exp(-self.rate * period))
        self.horizon = self.exercise_dates + 1
        self.noise_dim = self.n_assets
        self.stop_action = EXERCISE
        self.successors = 128
        high = np.array([_MAX_PRICE] * self.n_assets + [1, self.exercise_dates], dtype=np.float32)
        self.observation_space = spaces.Box(np.zeros_like(high), high)
        self.action_space = spaces.Discrete(2)
        self.log_drift = (self.rate - self.dividend - self.volatility**2 / 2) * period
        # A symmetric root exists for singular matrices too, where Cholesky's fails.
        variances, axes = np.linalg.eigh(self.correlation)
        self.root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
        self.loadings = self.root * self.volatility * np.sqrt(period)
        pairs = self.correlation[np.triu_indices(self.n_assets, 1)]
        alike = self.n_assets > 1 and not any(map(np.ptp, (self.dividend, self.volatility, pairs)))
        if alike and not callable(self.payoff):
            self.exchangeable = tuple(range(self.n_assets))
        self.turn = self._turn_to_the_index()

    @cached_property
    def state_names(self) -> list[str]:  # type: ignore[override]
        prices = numbered("price", self.n_assets) if self.n_assets > 1 else ["price"]
        return [*prices, "knocked out", "date"]

    def _check_parameters(self) -> None:
        self.n_assets = checks.whole("n_assets", self.n_assets, 1, MAX_ASSETS)
        self.exercise_dates = checks.whole("exercise_dates", self.exercise_dates, 1, MAX_DATES)
        self.spot = self._per_asset("spot", low=0)
        if not ((self.spot > 0) & (self.spot < _MAX_PRICE)).all():
            raise ValueError(f"spot must be above 0 and below {_MAX_PRICE:g}; got {self.spot}")
        self.dividend = self._per_asset("dividend", low=-np.inf)
        self.volatility = self._per_asset("volatility", low=0)
        self.strike = checks.number("strike", self.strike, 0)
        if self.barrier is not None:
            self.barrier = checks.number("barrier", self.barrier, 0, strict=True)
        self.rate = checks.number("rate", self.rate)
        self.maturity = checks.number("maturity", self.maturity, 0, strict=True)
        self.payoff = _check_payoff(self.payoff, self.spot)
        self.exercise_now = checks.flag("exercise_now", self.exercise_now)
        self.correlation = _correlation_matrix(self.correlation, self.n_assets)

    def _per_asset(self, name: str, low: float) -> Array:
        values = checks.finite_array(name, getattr(self, name), low)
        if values.shape not in ((), (self.n_assets,)):
            raise ValueError(
                f"{name} has shape {values.shape} but n_assets is {self.n_assets}; give one "
                "number or one for each asset, or change n_assets"
            )
        return np.broadcast_to(values, self.n_assets).copy()

    def refined(self, problem: Problem) -> Problem:
        if type(self) is not OptionModel or {"step", "noise"} & vars(self).keys():
            return problem  # the prices may no longer move as `OptionStopping` assumes
        stopping = OptionStopping(
            self,
            EXERCISE,
            problem.constrained,
            knows_payoffs=True,
            thread_safe=not callable(self.payoff),
        )
        return replace(problem, stopping=stopping) if self.stop_action == EXERCISE else problem

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.tile([*self.spot, self._breached(self.spot[None])[0], 0.0], (count, 1))

    def noise(self, uniform: Array) -> Array:
        """Each price's growth factor over one period."""
        return self.growth(ndtri(uniform))

    def growth(self, normals: Array) -> Array:
        return np.exp(self.log_drift + normals @ self.loadings)

    def even_normals(self, uniform: Array) -> Array:
        """Normals for Sobol points, whose first and most even entry moves what the payoff is on."""
        return ndtri(uniform) if self.turn is None else ndtri(uniform) @ self.turn

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        date = np.rint(states[:, -1])
        dead = self.is_terminal(states)
        exercised = (actions[:, 0] == EXERCISE) & self.may_stop(states)
        over = dead | exercised | (date == self.exercise_dates)
        following = np.empty(states.shape)
        np.minimum(states[:, :-2] * noise, _MAX_PRICE, out=following[:, :-2])
        following[over] = states[over]
        following[:, -2] = dead | self._breached(following[:, :-2])
        following[:, -1] = date + ~over
        return following, self.expected_rewards(states, actions), over | (following[:, -2] > 0)

    def after_waiting(self, states: Array, noise: Array) -> Outcomes | None:
        """`step` for live states before the last date, in half the time. None for any others."""
        if ((np.rint(states[:, -1]) == self.exercise_dates) | self.is_terminal(states)).any():
            return None
        prices = np.minimum(states[:, None, :-2] * noise, _MAX_PRICE)
        ended = self._breached(prices.reshape(-1, self.n_assets)).reshape(prices.shape[:2])
        following = np.empty((*ended.shape, states.shape[1]))
        following[..., :-2], following[..., -2] = prices, ended
        following[..., -1] = np.rint(states[:, -1:]) + 1
        weights = np.broadcast_to(1 / ended.shape[1], ended.shape)
        return Outcomes(following, np.zeros(ended.shape), ended, weights)

    def expected_rewards(self, states: Array, actions: Array) -> Array:
        exercised = (actions[:, 0] == EXERCISE) & self.may_stop(states)
        if exercised.all():
            return self.payoffs(states)
        rewards = np.zeros(len(states))
        if exercised.any():
            rewards[exercised] = self.payoffs(states[exercised])
        return rewards

    def payoffs(self, states: Array) -> Array:
        """What exercise would pay, whatever the date."""
        return np.where(self.is_terminal(states), 0.0, np.maximum(self.moneyness(states), 0.0))

    def moneyness(self, states: Array) -> Array:
        prices = states[:, :-2]
        if callable(self.payoff):
            return _checked_payoffs(self.payoff(prices.copy()) if len(prices) else [], prices)
        underlying, sign, _ = PAYOFFS[self.payoff]
        return sign * (underlying(_by_asset(prices), axis=0) - self.strike)

    def crossing_chances(self, states: Array) -> Array:
        """Each price's chance of being at or above the barrier at the next date."""
        with np.errstate(divide="ignore"):
            excess = np.log(states[:, :-2] / self.barrier) + self.log_drift
        return ndtr(excess / np.maximum(np.linalg.norm(self.loadings, axis=0), 1e-100))

    @property
    def one_dimensional(self) -> bool:
        """A geometric mean moves as one asset does."""
        geometric = not callable(self.payoff) and self.payoff.startswith("geometric")
        return self.n_assets == 1 or (geometric and self.barrier is None)

    def may_stop(self, states: Array) -> Array:
        return (states[:, -1] > 0.5) | self.exercise_now

    def is_terminal(self, states: Array) -> Array:
        return (states[:, -2] > 0.5) | self._breached(states[:, :-2])

    def states_at(self, unit: Array) -> Array:
        """Live states, with prices up to the barrier or four deviations above the spot."""
        top = self.spot * np.exp(abs(self.rate) * self.maturity + 4 * self._total_volatility)
        states = super().states_at(unit)
        states[:, :-2] = unit[:, :-2] * (top if self.barrier is None else self.barrier)
        states[:, -2] = 0.0
        return states

    def _turn_to_the_index(self) -> Array | None:
        """For a payoff on an average, an orthogonal matrix whose first row moves that average."""
        if callable(self.payoff) or not PAYOFFS[self.payoff].averages:
            return None
        shares = self.spot if self.payoff.startswith("basket") else np.ones(self.n_assets)
        return np.linalg.qr((self.loadings @ shares)[:, None], mode="complete")[0].T

    @property
    def _total_volatility(self) -> Array:
        return self.volatility * np.sqrt(self.maturity)

    def _breached(self, prices: Array) -> Array:
        breached = np.zeros(len(prices), dtype=bool)
        if self.barrier is not None:
            breached[np.flatnonzero(prices >= self.barrier) // self.n_assets] = True
        return breached


def _by_asset(rows: Array) -> Array:
    # NumPy reduces a short leading axis many times faster than a short trailing one.
    return np.ascontiguousarray(rows.T)


def _correlation_matrix(correlation: Any, size: int) -> Array:
    matrix = checks.finite_array("correlation", correlation)
    if np.abs(matrix).max(initial=0) > 1 + 1e-6:
        raise ValueError("correlation must lie between -1 and 1")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation has shape {matrix.shape} but n_assets is {size}; give one number or a "
            f"{size} by {size} matrix"
        )
    if not (np.allclose(matrix, matrix.T, atol=1e-6) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("correlation must be symmetric, with ones on its diagonal")
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest < -1e-6:
        raise ValueError(
            f"correlation must be positive semi-definite, but has the eigenvalue {smallest:.3g}; "
            "move the correlations towards zero"
        )
    return matrix


@dataclass(frozen=True, eq=False)
class OptionStopping(Stopping):
    """Expectations that are faster than the general ones, and have less sampling noise."""

    model: OptionModel

    def after_waiting(self, states: Array, noise: Array) -> Outcomes:
        return self.model.after_waiting(states, noise) or super().after_waiting(states, noise)

    def even_noise(self, points: Array) -> Array:
        return self.model.growth(self.model.even_normals(points))

    def control_variate(
        self, value: Callable[[Array], Array], states: Array, outcomes: Outcomes
    ) -> Array:
        """Cancel the sampling noise in how many of the outcomes cross the barrier.

        The chance of a crossing is known exactly. Each crossing beyond the expected number loses
        about the value just inside the barrier, so that much is given back.
        """
        option, control = self.model, np.zeros(len(states))
        if option.barrier is None:
            return control
        chances = option.crossing_chances(states)
        moves = outcomes.states[:, 0, -1] > states[:, -1]  # prices stay put at the last date
        near = np.flatnonzero(moves & (chances.max(axis=1) > _NEGLIGIBLE_CHANCE))
        if len(near):
            inside = states[near]
            inside[np.arange(len(near)), chances[near].argmax(axis=1)] = option.barrier * (1 - 1e-9)
            inside[:, -1] += 1
            prices = outcomes.states[near, :, : option.n_assets]
            crossings = ((prices >= option.barrier).sum(axis=2) * outcomes.weights[near]).sum(
                axis=1
            )
            control[near] = value(inside) * (crossings - chances[near].sum(axis=1))
        return control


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


def _check_payoff(payoff: Any, spot: Array) -> Any:
    """A name, or a function that passes a trial around the spot prices."""
    if not callable(payoff):
        return checks.choice("payoff", payoff, PAYOFFS)
    # More rows than assets, so that reducing the wrong axis shows.
    trial = spot * np.random.default_rng(0).uniform(0.5, 1.5, (len(spot) + 32, len(spot)))
    try:
        paid = payoff(trial.copy())
    except Exception as error:
        raise ValueError(f"{_WANTED}, but raised {type(error).__name__}: {error}") from error
    _checked_payoffs(paid, trial)
    return payoff


def _checked_payoffs(result: Any, prices: Array) -> Array:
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
