"""From the `features` and `bandwidth` arguments to a family of features."""

from collections.abc import Callable
from typing import Any

import numpy as np

from falp.agents.common import defaults
from falp.agents.features.families import (
    Features,
    FixedFeatures,
    Fourier,
    FunctionFeatures,
    OneHot,
    ReLU,
    Stump,
)
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

CROSS_VALIDATE = "cv"

FeatureChoice = str | Features | Callable[[Array], Array] | None
Bandwidth = str | tuple[float, ...] | None


def check_features(features: Any) -> FeatureChoice:
    if isinstance(features, str):
        return checks.choice("features", features, ["fourier", "relu", "stump", "one-hot"])
    if features is None or isinstance(features, Features):
        return features
    if callable(features) and not isinstance(features, type):
        return features
    raise ValueError(
        'features must be "fourier", "relu", "stump", "one-hot", a falp.Features object or a '
        f"function from states to rows of features; got {features!r:.80}"
    )


def check_bandwidth(bandwidth: Any, features: FeatureChoice) -> Bandwidth:
    if bandwidth is None:
        return None
    if features not in (None, "fourier", "stump"):
        raise ValueError('bandwidth applies only to features "fourier" and "stump"; leave it out')
    if isinstance(bandwidth, str):
        return checks.choice("bandwidth", bandwidth, [CROSS_VALIDATE])
    values = checks.finite_array("bandwidth", bandwidth, low=1e-12).ravel()
    if not len(values):
        raise ValueError('bandwidth must be a positive number, several to mix, or "cv"')
    return tuple(values.tolist())


def one_hot_fits(problem: Problem) -> bool:
    return problem.state_rows.count <= defaults.MAX_ONE_HOT


def features_for(
    problem: Problem, features: FeatureChoice, bandwidths: tuple[float, ...] | None, count: int
) -> Features:
    if isinstance(features, Features):
        return features
    if callable(features):
        return FunctionFeatures(features)
    if (
        features is None
        and bandwidths is None
        and (defaults.one_hot_suits(problem) or problem.state_rows.scalar)
    ):
        features = "one-hot"
    if features == "one-hot":
        if not one_hot_fits(problem):
            raise ValueError(
                f'features="one-hot" allows {defaults.MAX_ONE_HOT:,} states, and this problem has '
                f"{problem.state_rows.count:,.0f}. Pass other features, or use falp.solve_exact."
            )
        return OneHot(problem)
    if features == "relu":
        return ReLU()
    if features == "stump":
        return Stump(bandwidths or (2.0,))
    return Fourier(bandwidths or defaults.bandwidths(problem, count))


def fixed_count(features: Features, states: Array) -> int | None:
    """How many functions a fixed family has; None for a random one."""
    if not isinstance(features, FixedFeatures):
        return None
    shape = np.shape(features(states))
    if len(shape) != 2 or shape[0] != len(states) or shape[1] == 0:
        raise ValueError(
            f"features must return a row for each of the {len(states)} states; got shape {shape}"
        )
    return shape[1]
