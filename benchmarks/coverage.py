"""How often `falp.price`'s intervals and errors cover the truth, on random contracts."""

from typing import Any

import numpy as np
import pandas as pd

from falp.benchmarks.lattice import lattice_greeks, lattice_price
from falp.envs.core import notices
from falp.envs.option.instances import option_model
from falp.envs.option.model import OptionModel
from falp.pricing.price import price

KINDS = ("plain", "long", "volatile", "far out of the money", "next to a barrier")
_CONTRACTS, _FEW_PATHS = 200, 256
_LATTICE_ERROR = 1e-5  # of the price, by which the lattice itself may be off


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
    with notices.silenced("The price's 95% interval"):  # its width is recorded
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
        trials = pd.DataFrame([trial(number, paths) for number in range(_CONTRACTS)])
        groups = pd.concat([trials, trials.assign(contracts="all")]).groupby(
            "contracts", sort=False
        )
        table = (100 * groups.mean()).map("{:.1f}".format)
        table["median width"] = (100 * groups["median width"].median()).map("{:.2f}".format)
        table.insert(0, "paths", str(paths or "default"))
        tables.append(table.reset_index())
    return pd.concat(tables)
