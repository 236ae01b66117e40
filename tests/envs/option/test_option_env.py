import warnings

import gymnasium as gym
import numpy as np
import pytest
from problems import Constant, black_scholes_call, option, short_option, start

import falp
from falp.envs.core import describe


@pytest.mark.parametrize(
    ("payoff", "paid"), [("max-call", 30), ("min-put", 20), ("basket-call", 5), ("basket-put", 0)]
)
def test_exercise_pays_the_undiscounted_payoff(payoff, paid):
    env = short_option(payoff=payoff)
    env.reset(options={"state": [130, 80, 0, 3]})
    assert env.step(1)[1:3] == (paid, True)
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step(0)


def test_date_zero_continues_and_the_last_date_ends():
    env = short_option(spot=150, barrier=None)
    env.reset(seed=0)
    steps = [env.step(action) for action in (1, 0, 0, 0, 0)]
    assert [step[2] for step in steps] == [False] * 4 + [True]
    assert [step[0][-1] for step in steps] == [1, 2, 3, 4, 4]
    assert all(step[1] == 0 and step[0] in env.observation_space for step in steps)


def test_crossing_the_barrier_ends_with_nothing():
    env = short_option(spot=169, barrier=170, volatility=0)
    env.reset(seed=0)
    obs, reward, terminated, _, _ = env.step(0)
    assert (obs[-2], reward, terminated) == (1, 0, True)
    assert start(short_option(spot=170, barrier=170))[-2] == 1


def test_returns_have_the_given_drift_and_covariance():
    volatility, dividend = np.array([0.1, 0.2, 0.4]), np.array([0, 0.03, 0.1])
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 1]])
    market = {"volatility": volatility, "dividend": dividend, "correlation": correlation}
    model = option(n_assets=3, exercise_dates=3, **market).unwrapped.model
    growth = describe(model).draw_noise(200_000, np.random.default_rng(0))
    assert growth.mean(axis=0) == pytest.approx(np.exp(0.05 - dividend), abs=3e-3)
    covariance = correlation * np.outer(volatility, volatility)
    assert np.cov(np.log(growth).T) == pytest.approx(covariance, abs=2e-3)


def test_one_exercise_date_is_black_scholes():
    env = option(n_assets=1, barrier=None, exercise_dates=1, dividend=0.02)
    score = falp.evaluate(Constant(1), env, 400_000)
    price = black_scholes_call(100, 100, 0.05, 0.02, 0.2, 3)
    assert score.mean == pytest.approx(price, abs=3.5 * score.stderr)


@pytest.mark.parametrize(
    ("arguments", "exchangeable"),
    [
        ({"correlation": 1.0, "spot": [90, 100, 110]}, True),
        ({"volatility": [0.2, 0.2, 0.21]}, False),
        ({"dividend": [0, 0, 0.1]}, False),
        ({"correlation": [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]}, False),
    ],
)
def test_only_assets_that_move_alike_are_exchangeable(arguments, exchangeable):
    assert bool(option(n_assets=3, **arguments).unwrapped.model.exchangeable) == exchangeable


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"correlation": -0.9}, "correlation.*semi-definite"),
        ({"correlation": np.eye(3)}, "correlation.*n_assets"),
        ({"spot": [100, 100]}, "spot.*n_assets"),
        ({"spot": 0}, "spot"),
        ({"volatility": -0.2}, "volatility"),
        ({"payoff": "max_call"}, "Did you mean 'max-call'"),
        ({"n_assets": 10**6}, "n_assets"),
        ({"exercise_dates": 0}, "exercise_dates"),
    ],
)
def test_bad_contracts_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        option(**arguments)


@pytest.mark.parametrize("terms", [{"spot": 310, "payoff": "min-put"}, {"strike": 200}])
def test_a_default_barrier_that_would_void_the_contract_is_named(terms):
    with pytest.warns(UserWarning, match="voids.*barrier=None"):
        option(**terms)
    with warnings.catch_warnings(action="error"):
        option(**terms, barrier=None)


@pytest.mark.parametrize(
    "terms", [{"rate": 4.5}, {"dividend": 2}, {"volatility": 20}, {"maturity": 90}, {"spot": 150}]
)
def test_a_term_that_is_probably_a_slip_is_questioned(terms):
    with pytest.warns(UserWarning, match=next(iter(terms))):
        option(**terms)
