"""`falp price`: a contract as flags, and its price and Greeks as text or JSON."""

import argparse
import json
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from falp.apps.pricing.price import Price, price
from falp.apps.text import Commands, parse_value, print_table, say
from falp.envs.instances import option_model
from falp.envs.option import PAYOFFS, OptionModel

_USUAL = "j4-100"
_PER_ASSET = ("spot", "volatility", "dividend")
_HELP = {
    "payoff": ", ".join(PAYOFFS),
    "n_assets": "the number of assets",
    "spot": "one price, or one for each asset, such as 95,100,110",
    "strike": "the strike price",
    "barrier": "the price at which any asset voids the contract, or none",
    "rate": "continuously compounded, a year",
    "dividend": "one yield, or one for each asset",
    "volatility": "one, such as 0.2, or one for each asset",
    "correlation": "one number, or a matrix such as [[1,0.3],[0.3,1]]",
    "maturity": "in years",
    "exercise_dates": "evenly spaced, with the last at maturity",
}


def add_commands(commands: Commands) -> None:
    parser = commands.add_parser("price", help="price a Bermudan option, with its Greeks")
    parser.set_defaults(run=_price)
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--paths", type=int, help="to simulate (default: until the errors are small)")
    add("--json", action="store_true", help="print JSON")
    add = parser.add_argument_group(
        "the contract; what is not given comes from --instance"
    ).add_argument
    add("--instance", help=f"default: {_USUAL}, which has 4 assets and a barrier at 170")
    for name, text in _HELP.items():
        add(f"--{name.replace('_', '-')}", type=parse_value, default=argparse.SUPPRESS, help=text)
    add("--exercise-now", action="store_true", help="allow exercise today as well")


def _price(options: argparse.Namespace) -> int:
    terms = {name: getattr(options, name) for name in _HELP if name in options}
    if lists := [
        terms[name] for name in (*_PER_ASSET, "correlation") if isinstance(terms.get(name), list)
    ]:
        terms.setdefault("n_assets", len(lists[0]))
    model = option_model(options.instance or _USUAL, exercise_now=options.exercise_now, **terms)
    if options.instance is None:
        for name, remedy in (("barrier", "--barrier none"), ("n_assets", "--n-assets 1")):
            if name not in terms:
                say(f"note: {name} is {getattr(model, name):g} by default; {remedy} changes that")
    result = price(model, options.seed, paths=options.paths)
    if options.json:
        figures = {
            each.name: getattr(result, each.name) for each in fields(result) if each.name != "agent"
        }
        print(json.dumps(figures | {"contract": _contract(model)}, default=np.ndarray.tolist))
    else:
        _print(model, result)
    return 0


def _contract(model: OptionModel) -> dict[str, Any]:
    """All its terms, so that none that was left to a default goes unseen."""
    terms = {each.name: getattr(model, each.name) for each in fields(model)}
    pairs = model.correlation[np.triu_indices(model.n_assets, 1)]
    for name, values in (*((name, terms[name]) for name in _PER_ASSET), ("correlation", pairs)):
        if len(set(values)) <= 1:
            terms[name] = float(values[0]) if len(values) else 0.0
    return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in terms.items()}


def _print(model: OptionModel, result: Price) -> None:
    print(", ".join(f"{name} {value}" for name, value in _contract(model).items()))
    print(
        f"\nprice {result.value:.6g}, with a 95% interval of {result.low:.6g} to {result.high:.6g}"
    )
    print(f"exercised with probability {result.exercise_probability:.1%}")
    columns = {"asset": [str(number + 1) for number in range(model.n_assets)]}
    for name in ("delta", "gamma", "vega"):
        pairs = zip(getattr(result, name), getattr(result, f"{name}_stderr"), strict=True)
        columns[name] = [f"{value:.4g} ± {error:.2g}" for value, error in pairs]
    print_table(pd.DataFrame(columns), text_columns=1)
    print(f"theta {result.theta:.4g} ± {result.theta_stderr:.2g}, for a year of passing time")
    print(f"rho {result.rho:.4g} ± {result.rho_stderr:.2g}")
    print("± is one standard error. Vega and rho are for a whole unit, not a percentage point.")
