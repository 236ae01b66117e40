"""The paper's hand-made features, for the problem-specific ALP baselines and for LSM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents.baselines.problem import require_model
from falp.agents.features import FixedFeatures
from falp.envs.checks import Array
from falp.envs.inventory import InventoryModel
from falp.envs.option import OptionModel


@dataclass(eq=False)
class Hinges(FixedFeatures):
    """The state, and max(sum of its first k entries - k * knot, 0) for each k and knot."""

    knots: Array

    def __call__(self, states: Array) -> Array:
        size, count = states.shape[1], len(self.knots)
        sums = np.repeat(np.triu(np.ones((size, size))), count, axis=1)
        floors = np.append(np.full(size, -np.inf), np.zeros(size * count))
        features = states @ np.hstack([np.eye(size), sums])
        features -= np.append(np.zeros(size), np.outer(np.arange(1, size + 1), self.knots))
        return np.maximum(features, floors, out=features)


@dataclass(eq=False)
class PayoffAndPrices(FixedFeatures):
    """With the constant, the J + 2 features of Desai et al. All are zero once knocked out."""

    model: OptionModel

    def __call__(self, states: Array) -> Array:
        return np.column_stack([self.model.payoffs(states), states[:, :-2]])


def lns_features(env: Any) -> FixedFeatures:
    """Inventory features after Lin, Nadarajah and Soheili: 19 in 3-D, with the constant.

    The knots are the demand's mean and its four quartiles, the last being its largest value.
    """
    demand = require_model(env, InventoryModel, "lns_features", "PerishableInventory-v0").demand
    return Hinges(np.append(demand.quantile(np.array([0.25, 0.5, 0.75, 0.999])), demand.mean))


def lsm_features(env: Any) -> FixedFeatures:
    """The option features that `LSM` uses: the constant, the payoff and the prices."""
    return PayoffAndPrices(require_model(env, OptionModel, "lsm_features", "KnockOutBermudan-v0"))
