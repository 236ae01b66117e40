"""The paper's hand-made features, for the problem-specific ALP baselines and for LSM."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from falp.agents.core.transitions import Transitions
from falp.agents.features.families import FixedFeatures
from falp.agents.storage.archive import saved
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import Array, Model, Problem
from falp.envs.inventory.model import InventoryModel
from falp.envs.option import OptionModel

M = TypeVar("M", bound=Model)


@saved("hinges")
@dataclass(eq=False)
class Hinges(FixedFeatures):
    """The state, and max(sum of its first k entries - k * knot, 0) for each k and knot."""

    knots: Array

    def __call__(self, states: Array) -> Array:
        size = states.shape[1]
        count = len(self.knots)
        sums = np.repeat(np.triu(np.ones((size, size))), count, axis=1)
        floors = np.append(np.full(size, -np.inf), np.zeros(size * count))
        features = states @ np.hstack([np.eye(size), sums])
        features -= np.append(np.zeros(size), np.outer(np.arange(1, size + 1), self.knots))
        return np.maximum(features, floors, out=features)


@saved("payoff-and-prices")
@dataclass(eq=False)
class PayoffAndPrices(FixedFeatures):
    """The J + 2 features of Desai et al., counting the constant. All are zero once knocked out."""

    model: OptionModel = field(repr=False)

    def __call__(self, states: Array) -> Array:
        return np.column_stack([self.model.payoffs(states), states[:, :-2]])


def lns_features(env: Any) -> FixedFeatures:
    """Inventory features after Lin, Nadarajah and Soheili: 19 in 3-D, with the constant.

    The knots are the demand's mean and its four quartiles, the last being its largest value.

    Args:
        env: A `PerishableInventory-v0`.

    Returns:
        A value for an LP agent's `features`.

    Raises:
        ValueError: If `env` is another problem.

    Examples:
        >>> falp.lns_features(gym.make("PerishableInventory-v0"))(np.ones((1, 3))).shape
        (1, 18)
    """
    model, _ = require_model(env, InventoryModel, "lns_features", "PerishableInventory-v0")
    demand = max(model.days, key=lambda day: day.mean)
    return Hinges(np.append(demand.quantile(np.array([0.25, 0.5, 0.75, 0.999])), demand.mean))


def lsm_features(env: Any) -> FixedFeatures:
    """The option features that `LSM` uses: the constant, the payoff and the prices.

    Args:
        env: A `KnockOutBermudan-v0`.

    Returns:
        A value for an LP agent's `features`.

    Raises:
        ValueError: If `env` is another problem.

    Examples:
        >>> features = falp.lsm_features(gym.make("KnockOutBermudan-v0", n_assets=2))
        >>> features(np.array([[120.0, 90, 0, 1]])).tolist()
        [[20.0, 120.0, 90.0]]
    """
    return PayoffAndPrices(
        require_model(env, OptionModel, "lsm_features", "KnockOutBermudan-v0")[0]
    )


def require_model(env: Any, kind: type[M], user: str, env_id: str) -> tuple[M, Problem]:
    problem = problem_of(env.model or env if isinstance(env, Transitions) else env, fallback=0.5)
    if not isinstance(model := problem.model, kind):
        raise ValueError(
            f"{user} needs env to be {env_id}, not a {type(model).__name__}; AdaptiveFALP takes "
            "any problem"
        )
    return model, problem
