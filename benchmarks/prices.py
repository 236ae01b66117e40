"""`falp.price` against a lattice, published values and QuantLib, which is no dependency."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from falp.benchmarks.lattice import lattice_greeks, lattice_price
from falp.benchmarks.problems import GROUPS, make_env, reference
from falp.envs.option.instances import option_model
from falp.envs.option.model import OptionModel
from falp.pricing.price import Price, price

_YEAR: dict[str, Any] = {"n_assets": 1, "barrier": None, "maturity": 1, "exercise_dates": 20}
_UNEQUAL = {"spot": np.linspace(85, 115, 20), "volatility": np.linspace(0.15, 0.35, 20)}
_CONTRACTS: dict[str, dict[str, Any]] = {
    "put": {"payoff": "min-put"},
    "call, knocked out at 130": {"barrier": 130},
    "geometric call, 5 assets": {"payoff": "geometric-call", "n_assets": 5, "dividend": 0.06},
    "geometric put, 20 unequal assets": {
        "payoff": "geometric-put",
        "n_assets": 20,
        "correlation": 0.3,
        **_UNEQUAL,
    },
}
_MAX_CALL = "max-call-5-100"


def _timed_price(env: Any, seed: int = 0) -> tuple[Price, float]:
    started = time.perf_counter()
    return price(env, seed), time.perf_counter() - started


def _small_put() -> OptionModel:
    return replace(option_model(**_YEAR), payoff="min-put", exercise_dates=3)


def intervals() -> pd.DataFrame:
    price(_small_put())  # loads the kernels
    rows = []
    for name in [*GROUPS["options"], *GROUPS["max-call"], *GROUPS["large-max-call"]]:
        result, seconds = _timed_price(make_env(name, {}))
        width = 100 * (result.high - result.low) / result.value
        interval, known = f"{result.low:.3f} to {result.high:.3f}", reference(name)
        published = f"{known['ci_low']:.3f} to {known['ci_high']:.3f}" if "ci_low" in known else ""
        rows.append(
            [name, f"{result.value:.3f}", interval, f"{width:.2f}", published, f"{seconds:.1f}"]
        )
    return pd.DataFrame(
        rows, columns=["instance", "price", "95% interval", "width (%)", "published", "time (s)"]
    )


def greeks() -> pd.DataFrame:
    """The worst asset's error against the lattice, and the largest standard error."""
    named = {name: option_model(**_YEAR | terms) for name, terms in _CONTRACTS.items()}
    cases = [(name, model, model) for name, model in named.items()]
    twin = named["geometric call, 5 assets"]
    own = replace(twin, payoff=lambda s: np.maximum(s.prod(axis=1) ** 0.2 - 100, 0))
    rows = []
    for name, model, solvable in [*cases, ("that call, as a user's function", own, twin)]:
        result, seconds = _timed_price(model)
        row = {
            "contract": name,
            "price (%)": _error(result.value, result.stderr, lattice_price(solvable)),
        }
        for greek, true in lattice_greeks(solvable).items():
            row[f"{greek} (%)"] = _error(
                getattr(result, greek), getattr(result, f"{greek}_stderr"), true
            )
        rows.append(row | {"time (s)": f"{seconds:.1f}"})
    return pd.DataFrame(rows)


def _error(found: Any, stderr: Any, true: Any) -> str:
    return (
        f"{100 * np.max(np.abs(found / true - 1)):.2f} ± {100 * np.max(stderr / np.abs(true)):.2f}"
    )


def beside_quantlib() -> pd.DataFrame:
    env, true = make_env(_MAX_CALL, {}), reference(_MAX_CALL)["value"]
    runs = [_timed_price(env, seed) for seed in range(5)]
    found = [
        (f"`falp.price`, seed {seed}", r.value, r.stderr, s) for seed, (r, s) in enumerate(runs)
    ]
    rows = [
        [name, f"{100 * (value / true - 1):+.2f} ± {100 * stderr / true:.2f}", f"{seconds:.1f}"]
        for name, value, stderr, seconds in [*found, *_quantlib_prices()]
    ]
    return pd.DataFrame(rows, columns=["engine", "error (%)", "time (s)"])


def _quantlib_prices() -> Iterator[tuple[str, float, float, float]]:
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2021), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0.05)
    )
    volatility = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)
    )
    asset = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, volatility
    )
    assets = ql.StochasticProcessArray([asset] * 5, np.eye(5).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    for paths in (10_000, 100_000):
        option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
        settings = {
            "requiredSamples": paths,
            "nCalibrationSamples": paths // 2,
        }
        # It exercises at its time steps only, which makes it the Bermudan contract.
        engine = ql.MCAmericanBasketEngine(
            assets, "pseudorandom", timeSteps=9, antitheticVariate=True, seed=1, **settings
        )
        option.setPricingEngine(engine)
        started, value = time.perf_counter(), option.NPV()
        name = f"QuantLib {ql.__version__}, {paths:,} pairs"
        yield name, value, option.errorEstimate(), time.perf_counter() - started
