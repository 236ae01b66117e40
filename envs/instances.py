"""The instances of Pakiman et al. and of Desai, Farias and Moallemi (2012), by name."""

import inspect
from typing import Any

import numpy as np

from falp.envs.core import Model
from falp.envs.inventory.model import InventoryModel
from falp.envs.option import PAYOFFS, OptionModel
from falp.utils import checks, notices

Arguments = dict[str, Any]
OPTION_INSTANCES: dict[str, dict[str, Any]] = {
    f"j{assets}-{spot}": {
        "n_assets": assets,
        "spot": spot,
        "strike": 100,
        "barrier": 170,
        "rate": 0.05,
        "dividend": 0.0,
        "volatility": 0.2,
        "correlation": 0.0,
        "maturity": 3,
        "exercise_dates": 54,
        "payoff": "max-call",
    }
    for assets in (4, 8, 16)
    for spot in (90, 100, 110)
}
_HIGH_SPOT = 130  # This is well above the spots that the instances' barrier was chosen for.
# A term above its limit here was probably given in another unit, so a warning names the right one.
_FRACTION = "a yearly fraction, so 5% is 0.05"
_PLAUSIBLE = {
    "rate": (0.5, _FRACTION),
    "dividend": (0.5, _FRACTION),
    "volatility": (4.0, _FRACTION),
    "maturity": (50.0, "in years, so 90 days are 0.25"),
}


def argument_names(kind: type[Model]) -> list[str]:
    return list(inspect.signature(kind).parameters)


def with_overrides(
    kind: type[Model], instances: dict[str, Arguments], instance: str, overrides: Arguments
) -> Arguments:
    for name in overrides:
        checks.choice("argument", name, ["instance", *argument_names(kind), "render_mode"])
    return instances[checks.choice("instance", instance, instances)] | overrides


def _inventory_instances() -> dict[str, dict[str, Any]]:
    # Order costs and the larger instances' order limit come from the authors' instance files.
    small = [(2, 5, 10, 10), (2, 5, 10, 50), (5, 10, 8, 10), (5, 10, 8, 50)]
    small += [(2, 10, 10, 10), (2, 10, 10, 30)]
    large = [(1, 8, 2), (1, 2, 8), (2, 8, 5)]
    groups: dict[str, list[tuple[float, ...]]] = {
        "3d": [(2, 2, top, top, 20, *c, 100, g, 2) for *c, top in small for g in (0.95, 0.99)],
        "5d": [(2, 4, 10, 10, 11.080332, *c, 1000, 0.95, s) for c in large for s in (5, 2)],
        "10d": [(5, 6, 10, 10, 12.277377, *c, 1000, 0.95, s) for c in large for s in (5, 2)],
    }
    names = argument_names(InventoryModel)[:10] + ["demand_std"]
    return {
        f"{group}-{number}": dict(zip(names, row, strict=True))
        for group, rows in groups.items()
        for number, row in enumerate(rows, start=1)
    }


INVENTORY_INSTANCES = _inventory_instances()


def inventory_model(instance: str = "3d-1", **overrides: Any) -> InventoryModel:
    parameters = with_overrides(InventoryModel, INVENTORY_INSTANCES, instance, overrides)
    std = parameters.pop("demand_std")
    if parameters.setdefault("demand", None) is None and parameters.get("demand_cycle") is None:
        from scipy.stats import truncnorm

        parameters["demand"] = truncnorm(-5 / std, 5 / std, loc=5, scale=std)
    return InventoryModel(**parameters)


def option_model(instance: str = "j4-100", **overrides: Any) -> OptionModel:
    model = OptionModel(**with_overrides(OptionModel, OPTION_INSTANCES, instance, overrides))
    if "barrier" not in overrides:
        _check_default_barrier(model)
    for name, (most, unit) in _PLAUSIBLE.items():
        if (size := np.abs(getattr(model, name)).max()) > most:
            notices.warn(f"{name} is {size:g}, which is very large. It is {unit}.", stacklevel=2)
    return model


def _check_default_barrier(model: OptionModel) -> None:
    """The instances' barrier suits prices near 100, and whoever sets others may not know of it."""
    assert model.barrier is not None
    spot, is_call = model.spot.max(), not callable(model.payoff) and PAYOFFS[model.payoff].sign > 0
    if spot >= model.barrier:
        effect = f"voids the contract at once, since a spot is {spot:g}"
    elif is_call and model.strike >= model.barrier:
        effect = f"voids the call before it pays, since the strike is {model.strike:g}"
    elif spot > _HIGH_SPOT:
        effect = f"will often void the contract, since a spot is {spot:g}"
    else:
        return
    notices.warn(
        f"The default barrier of {model.barrier:g} {effect}. Pass barrier=None for a contract with "
        "no barrier, or else state the barrier.",
        stacklevel=3,
    )
