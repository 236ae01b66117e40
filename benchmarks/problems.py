"""The problems that the command line can name, and their published reference figures.

Two published test beds of inventory are scored by the long-run cost of a period, so agents fit them
with a discount near one. docs/benchmarks.md gives their sources. A user's own problem or agent is
named as `module:Name`.
"""

import csv
import hashlib
import importlib
import os
import re
import sys
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import gymnasium as gym

from falp.agents.simulation.stepping import own_discount
from falp.apps.text import parse_value
from falp.benchmarks import convex_examples
from falp.benchmarks.battery import Battery, ConvexBattery, WornBattery
from falp.benchmarks.coupled import COUPLED
from falp.benchmarks.plant import Plant, ScaledPlant
from falp.benchmarks.referenced import Referenced
from falp.benchmarks.regulator import Regulator
from falp.benchmarks.tuition import Tuition
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import NoModel
from falp.envs.convex.model import ConvexModel
from falp.envs.core import Model
from falp.envs.core.env import ModelEnv
from falp.envs.fields import FIELDS
from falp.envs.hydro_thermal import CONVEX
from falp.envs.instances import (
    INVENTORY_INSTANCES,
    OPTION_INSTANCES,
    argument_names,
)
from falp.envs.inventory.model import InventoryModel
from falp.envs.networks import NETWORKS
from falp.envs.option import OptionModel
from falp.utils import checks

_FREE = {
    "order_cost": 0,
    "backlog_cost": 0,
    "max_backlog": 0,
    "integer_orders": True,
    "discount": 0.995,
}
_DEMANDS = {"poisson": "poisson(5)", "geometric": "nbinom(1, 0.16666666666666666)"}

PERISHABLES: dict[str, dict[str, Any]] = {
    f"perish-{lifetime}-{lead_time}-{name}": _FREE
    | {"lifetime": lifetime, "lead_time": lead_time, "lifo_share": share, "demand": "poisson(4)"}
    | {"max_order": 12, "holding_cost": 0, "disposal_cost": 100, "lost_sale_cost": 100}
    for lifetime, lead_time in ((3, 0), (3, 1), (3, 2), (5, 1), (5, 2))
    for name, share in (("fifo", 0.0), ("mixed", 0.5), ("lifo", 1.0))
    if lifetime == 3 or name == "mixed" or (lead_time, name) == (2, "fifo")
}

LOST_SALES: dict[str, dict[str, Any]] = {
    f"lost-{name}-{penalty}-{lead_time}": _FREE
    | {"lifetime": None, "lead_time": lead_time, "demand": demand, "holding_cost": 1}
    | {"lost_sale_cost": penalty, "max_order": 15 if name == "poisson" else 25}
    for name, demand in _DEMANDS.items()
    for penalty in (4, 9, 19, 39)
    for lead_time in (2, 4, 10)
}

BEDS = PERISHABLES | LOST_SALES
# The contract of Ciocan and Mišić, whose first exercise date is time 0.
LIKE_FOR_LIKE = {"exercise_dates": 53, "maturity": 53 / 18}
_MAX_CALL = {"barrier": None, "dividend": 0.1, "exercise_dates": 9}
_LARGE = {f"max-call-{assets}-100": assets for assets in (10, 50, 100)}

_OPTIONS: dict[str, dict[str, Any]] = {
    **{name: {"instance": name} for name in OPTION_INSTANCES},
    **{f"{name}-53": {"instance": name, **LIKE_FOR_LIKE} for name in OPTION_INSTANCES},
    **{
        f"max-call-{assets}-{spot}": {"n_assets": assets, "spot": spot, **_MAX_CALL}
        for assets in (2, 5)
        for spot in (90, 100, 110)
    },
    **{name: {"n_assets": assets, "spot": 100, **_MAX_CALL} for name, assets in _LARGE.items()},
}
CONTROL = ["CartPole-v1", "Pendulum-v1", "Acrobot-v1"]  # every agent learns these from steps
APPLIED: dict[str, type[Referenced]] = {
    "battery": Battery,
    "worn-battery": WornBattery,
    "tuition": Tuition,
    "plant": Plant,
    "scaled-plant": ScaledPlant,
}
_SOLVED_CONVEX: dict[str, type[Referenced]] = {
    "air-conditioning": convex_examples.AirConditioning,
    "asset-management": convex_examples.AssetManagement,
    "capacity-expansion": convex_examples.CapacityExpansion,
    "hydro-valley": convex_examples.HydroValley,
    "single-reservoir": convex_examples.SingleReservoir,
    "regulator": Regulator,
    "convex-battery": ConvexBattery,
}
REFERENCED = APPLIED | _SOLVED_CONVEX
_EARNERS = ("tuition", "asset-management", "hydro-valley")  # The rest of those have only costs.
# Each of these is made by a call, like a user's own.
_MADE: dict[str, Any] = {**NETWORKS, **FIELDS, **COUPLED, **CONVEX, **REFERENCED}
PROBLEMS = [*INVENTORY_INSTANCES, *_OPTIONS, *BEDS, *_MADE, *CONTROL]
GROUPS: dict[str, list[str]] = {
    **{g: [n for n in INVENTORY_INSTANCES if n.startswith(g)] for g in ("3d", "5d", "10d")},
    "options": list(OPTION_INSTANCES),
    "all": [*INVENTORY_INSTANCES, *OPTION_INSTANCES],
    "options-53": [f"{name}-53" for name in OPTION_INSTANCES],
    "max-call": [name for name in _OPTIONS if name.startswith("max-call") and name not in _LARGE],
    "large-max-call": list(_LARGE),
    "perishables": list(PERISHABLES),
    "lost-sales": list(LOST_SALES),
    "networks": list(NETWORKS),
    "fields": list(FIELDS),
    "applied": list(APPLIED),
    "coupled": list(COUPLED),
    "convex": [*_SOLVED_CONVEX, *CONVEX],
    "control": CONTROL,
}


def expand(names: list[str]) -> list[str]:
    """Instances and groups, as a list of distinct instances."""
    known = [n if is_own(n) else checks.choice("instance", n, [*GROUPS, *PROBLEMS]) for n in names]
    return list(dict.fromkeys(each for name in known for each in GROUPS.get(name, [name])))


def is_inventory(instance: str) -> bool:
    return instance in INVENTORY_INSTANCES or instance in BEDS


def is_option(instance: str) -> bool:
    return instance in _OPTIONS


def is_long_run(instance: str) -> bool:
    """Whether it is scored by the long-run cost of a period."""
    return instance in BEDS or instance in NETWORKS


def is_cost(instance: str) -> bool:
    """Whether people read its result as a cost, which is minus the return."""
    if instance in REFERENCED:
        return instance not in _EARNERS
    return is_inventory(instance) or is_long_run(instance) or instance in CONVEX


def has_small_tree(instance: str) -> bool:
    """Whether it is scored exactly, on every one of its paths."""
    return instance in REFERENCED and REFERENCED[instance].has_small_tree


def has_model(instance: str, env: Any) -> bool:
    """If not, every agent learns it from steps."""
    if instance in CONTROL or own_discount(env) is None:
        return False
    try:
        problem_of(env)
    except NoModel:
        return False
    return True


def parameter_names(instance: str) -> list[str]:
    if instance in CONTROL:
        return []
    if instance in _MADE or is_own(instance):
        parameters = checks.parameters_of(_maker(instance)).values()
        return [each.name for each in parameters if each.default is not each.empty]
    return argument_names(InventoryModel if is_inventory(instance) else OptionModel)


def make_env(instance: str, overrides: dict[str, Any]) -> gym.Env[Any, Any]:
    if instance in CONTROL:
        return gym.make(instance)
    if instance in _MADE or is_own(instance):
        return _made(instance, overrides)
    if is_option(instance):
        return gym.make("falp:KnockOutBermudan-v0", **_OPTIONS[instance] | overrides)
    arguments = BEDS.get(instance, {"instance": instance}) | overrides
    if "demand_cycle" in overrides and "demand" not in overrides:
        arguments["demand"] = None
    if isinstance(arguments.get("demand"), str):
        arguments["demand"] = _distribution(arguments["demand"])
    return gym.make("falp:PerishableInventory-v0", **arguments)


def _maker(instance: str) -> Any:
    maker = _MADE.get(instance) or imported(instance, "Instance")
    if not callable(maker):
        raise ValueError(f"Instance {instance!r} must be a class or a function; got {maker!r:.80}")
    return maker


def _made(instance: str, overrides: dict[str, Any]) -> gym.Env[Any, Any]:
    try:
        made = _maker(instance)(**overrides)
    except TypeError as error:
        raise ValueError(
            f"Instance {instance!r} cannot be made ({error}). Give each argument a default, or "
            "name a function that takes none."
        ) from error
    if not isinstance(made, Model | ConvexModel | gym.Env):
        raise ValueError(
            f"Instance {instance!r} must give a falp.Model or a Gymnasium environment; got "
            f"{made!r:.80}"
        )
    return made if isinstance(made, gym.Env) else ModelEnv(made)


def _distribution(text: str) -> Any:
    """A SciPy distribution written as, say, `poisson(5)`."""
    from scipy import stats

    call = re.fullmatch(r"(\w+)\((.*)\)", text)
    family = getattr(stats, call[1], None) if call else None
    if call and isinstance(family, stats.rv_continuous | stats.rv_discrete):
        try:
            return family(*checks.finite_array("demand", parse_value(f"[{call[2]}]")))
        except TypeError:
            pass
    raise ValueError(f"demand must be a list, or a distribution such as poisson(5); got {text!r}")


@cache
def reference(instance: str) -> dict[str, float]:
    """Published figures, for reports and checks only. docs/benchmarks.md gives the sources."""
    with (resources.files(__package__) / "reference.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["instance"] == instance]
    return {name: float(x) for row in rows for name, x in row.items() if x and name != "instance"}


def is_own(name: str) -> bool:
    return ":" in name


def imported(name: str, kind: str) -> Any:
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f"{kind} {name!r} cannot be imported ({error}). Write module:Class, with the module "
            "installed or in the current folder."
        ) from error


def source_file(name: str) -> Path | None:
    """The file that defines it, if it is the user's."""
    if not is_own(name):
        return None
    imported(name, "The name")
    file = getattr(sys.modules[name.partition(":")[0]], "__file__", None)
    return Path(file) if file else None


def source_digest(*names: str) -> str | None:
    """It changes when any of their files is edited."""
    files = [file for name in names if (file := source_file(name))]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16] if files else None
