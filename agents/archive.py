"""Objects as a JSON tree plus arrays. Reading builds only the classes listed here.

The tags and each class's field names are the file format: changing one needs a migration.
"""

import dataclasses
from typing import Any

import numpy as np

from falp.agents.adaptive.actor import Actor, Peak
from falp.agents.adaptive.agent import AdaptiveFALP, Search
from falp.agents.adaptive.polish import Pace
from falp.agents.agent import Fit, Record
from falp.agents.baselines.base_stock import BaseStock, OrderUpTo
from falp.agents.baselines.exact import Exact, ValueTable
from falp.agents.baselines.features import Hinges, PayoffAndPrices
from falp.agents.baselines.inventory_dp import InventoryTable
from falp.agents.baselines.lsm import LSM
from falp.agents.basis import Basis
from falp.agents.coordinates import Coordinates
from falp.agents.falp import FALP, Guidance
from falp.agents.features import Fourier, OneHot, ReLU, Stump
from falp.agents.lookahead import Greedy, Screen
from falp.agents.policy_guided import PolicyGuidedFALP
from falp.agents.self_guided import SelfGuidedFALP
from falp.agents.stopping_rule import StoppingRule
from falp.agents.values import LinearValue
from falp.envs.checks import Array
from falp.envs.classic import ClassicModel
from falp.envs.demand import Demand
from falp.envs.inventory import InventoryModel
from falp.envs.model import Model
from falp.envs.option import OptionModel
from falp.envs.tabular import TabularModel

CLASSES: dict[str, Any] = {
    "actor": Actor,
    "adaptive-falp": AdaptiveFALP,
    "base-stock": BaseStock,
    "basis": Basis,
    "classic-model": ClassicModel,
    "coordinates": Coordinates,
    "demand": Demand,
    "exact": Exact,
    "falp": FALP,
    "fit": Fit,
    "fourier": Fourier,
    "greedy": Greedy,
    "guidance": Guidance,
    "hinges": Hinges,
    "inventory-model": InventoryModel,
    "inventory-table": InventoryTable,
    "linear-value": LinearValue,
    "lsm": LSM,
    "one-hot": OneHot,
    "option-model": OptionModel,
    "order-up-to": OrderUpTo,
    "pace": Pace,
    "payoff-and-prices": PayoffAndPrices,
    "peak": Peak,
    "policy-guided-falp": PolicyGuidedFALP,
    "record": Record,
    "relu": ReLU,
    "screen": Screen,
    "search": Search,
    "self-guided-falp": SelfGuidedFALP,
    "stopping-rule": StoppingRule,
    "stump": Stump,
    "tabular-model": TabularModel,
    "value-table": ValueTable,
}
TAGS = {kind: tag for tag, kind in CLASSES.items()}


def encode(item: Any, arrays: dict[str, Array], outside: dict[int, str]) -> Any:
    """`item` as JSON. Arrays go into `arrays`; objects whose id is in `outside` go by name."""
    if id(item) in outside:
        return {"outside": outside[id(item)]}
    if isinstance(item, np.generic):
        return item.item()
    if item is None or isinstance(item, bool | int | float | str):
        return item
    if isinstance(item, np.ndarray):
        name = next((name for name, known in arrays.items() if known is item), f"a{len(arrays)}")
        arrays[name] = item
        return {"array": name}
    if isinstance(item, list | tuple):
        kind = "list" if isinstance(item, list) else "tuple"
        return {kind: [encode(each, arrays, outside) for each in item]}
    if isinstance(item, dict):
        return {"dict": {key: encode(each, arrays, outside) for key, each in item.items()}}
    if type(item) not in TAGS:
        raise ValueError(
            f"A {type(item).__name__} cannot be saved, because loading runs no code from a file; "
            "use pickle for it"
        )
    return {"class": TAGS[type(item)], "fields": encode(_fields(item), arrays, outside)}


def decode(tree: Any, arrays: dict[str, Array], outside: dict[str, Any]) -> Any:
    match tree:
        case {"outside": name}:
            return outside[name]
        case {"array": name}:
            return arrays[name]
        case {"list": items}:
            return [decode(each, arrays, outside) for each in items]
        case {"tuple": items}:
            return tuple(decode(each, arrays, outside) for each in items)
        case {"dict": items}:
            return {key: decode(each, arrays, outside) for key, each in items.items()}
        case {"class": tag, "fields": fields}:
            return CLASSES[tag](**decode(fields, arrays, outside))
    return tree


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, Model):
        return item.parameters()
    return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
