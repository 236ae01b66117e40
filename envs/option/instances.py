"""The option instances of Desai, Farias and Moallemi (2012)."""

from typing import Any

from falp.envs.core.instances import with_overrides
from falp.envs.option.model import OptionModel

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


def option_model(instance: str = "j4-100", **overrides: Any) -> OptionModel:
    return OptionModel(**with_overrides(OptionModel, OPTION_INSTANCES, instance, overrides))
