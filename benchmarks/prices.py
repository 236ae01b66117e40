"""`falp.price` against a lattice, published values and QuantLib, which is no dependency.

The lattice is for one asset, and shares no code with the simulation. A geometric basket without a
barrier reduces to one asset. On random contracts, it shows how often the intervals cover the truth.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve
from scipy.special import ndtr

from falp.apps.pricing.price import Price, WideIntervalWarning, price
from falp.benchmarks.problems import GROUPS, make_env, reference
from falp.envs.core import Array
from falp.envs.instances import option_model
from falp.envs.option import OptionModel
from falp.utils import notices

_NODES_A_DEVIATION = 100  # of one step
_SPOT_BUMP, _VOLATILITY_BUMP, _TIME_BUMP, _RATE_BUMP = 2e-4, 2e-4, 1e-3, 1e-4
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
KINDS = ("plain", "long", "volatile", "far out of the money", "next to a barrier")
_RANDOM_CONTRACTS, _FEW_PATHS = 200, 256
_LATTICE_ERROR = 1e-5  # of the price, by which the lattice itself may be off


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


def random_contract(kind: str, rng: np.random.Generator) -> OptionModel:
    """One asset, or a geometric mean of several, so that the lattice knows its price."""
    side, assets = rng.choice(["call", "put"]), rng.choice([1, 1, 1, 2, 5])
    terms: dict[str, Any] = {
        "n_assets": 1 if kind == "next to a barrier" else assets,
        "payoff": f"geometric-{side}",
        "barrier": None,
        "rate": rng.uniform(0, 0.08),
        "dividend": rng.choice([0, rng.uniform(0, 0.1)]),
        "correlation": rng.uniform(0, 0.8),
        "volatility": rng.uniform(0.6, 1.6) if kind == "volatile" else rng.uniform(0.1, 0.5),
        "maturity": rng.uniform(10, 30) if kind == "long" else rng.uniform(0.25, 5),
        "exercise_dates": rng.choice([1, 2, 4, 8, 12]),
        "strike": rng.uniform(80, 120),
    }
    if kind == "far out of the money":
        share = terms["correlation"] + (1 - terms["correlation"]) / assets
        distance = rng.uniform(2, 4.5) * terms["volatility"] * np.sqrt(share * terms["maturity"])
        terms["strike"] = 100 * np.exp(distance if side == "call" else -distance)
    if kind == "next to a barrier":
        terms |= {"barrier": 100 * (1 + 10 ** rng.uniform(-3, -1.3)), "strike": rng.uniform(70, 98)}
    return option_model(spot=100, **terms)


def trial(number: int, paths: int | None) -> dict[str, Any]:
    """Whether the interval covers the price, and two standard errors each Greek."""
    kind = KINDS[number % len(KINDS)]
    model = random_contract(kind, np.random.default_rng(number))
    # What is measured is whether the interval covers the price, however wide it is.
    with notices.silenced(WideIntervalWarning):
        result, true = price(model, number, paths=paths), lattice_price(model)
    slack = _LATTICE_ERROR * true
    row = {"contracts": kind, "price": result.low - slack <= true <= result.high + slack}
    for name, greek in lattice_greeks(model).items():
        errors = np.abs(getattr(result, name) - greek) - _LATTICE_ERROR * np.abs(greek)
        row[name] = np.mean(errors <= 2 * getattr(result, f"{name}_stderr"))
    return row | {"median width": (result.high - result.low) / true}


def coverage() -> pd.DataFrame:
    """In percent."""
    tables = []
    for paths in (None, _FEW_PATHS):
        trials = pd.DataFrame([trial(number, paths) for number in range(_RANDOM_CONTRACTS)])
        groups = pd.concat([trials, trials.assign(contracts="all")]).groupby(
            "contracts", sort=False
        )
        table = (100 * groups.mean()).map("{:.1f}".format)
        table["median width"] = (100 * groups["median width"].median()).map("{:.2f}".format)
        table.insert(0, "paths", str(paths or "default"))
        tables.append(table.reset_index())
    return pd.concat(tables)
