"""From the `features` and `bandwidth` arguments to a family of features."""

from typing import Any

import numpy as np

from falp.agents.features import (
    Features,
    FixedFeatures,
    Fourier,
    FunctionFeatures,
    OneHot,
    ReLU,
    Stump,
)
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.model import Model

CROSS_VALIDATE = "cv"
MAX_ONE_HOT = 2_500


def check_features(features: Any) -> Any:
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


def check_bandwidth(bandwidth: Any, features: Any) -> Any:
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


def one_hot_fits(model: Model) -> bool:
    return model.state_rows.count <= MAX_ONE_HOT


def features_for(
    model: Model, features: Any, bandwidths: tuple[float, ...] | None = None, count: int = 1
) -> Features:
    if isinstance(features, Features):
        return features
    if callable(features):
        return FunctionFeatures(features)
    if features is None and bandwidths is None and (one_hot_fits(model) or model.state_rows.scalar):
        features = "one-hot"
    if features == "one-hot":
        if not one_hot_fits(model):
            raise ValueError(
                f'features="one-hot" allows {MAX_ONE_HOT:,} states, and this problem has '
                f"{model.state_rows.count:,.0f}. Pass other features, or use falp.solve_exact."
            )
        return OneHot(model)
    if features == "relu":
        return ReLU()
    if features == "stump":
        return Stump(bandwidths or (2.0,))
    return Fourier(bandwidths or default_bandwidths(model, count))


def default_bandwidths(model: Model, count: int) -> tuple[float, float]:
    """Fine detail is within reach only of many features in few dimensions."""
    if model.horizon is not None:
        return 0.5, 1.5
    narrow = min(8 / model.state_rows.size**3, 1.0) * min(count / 60, 1.0) ** 2
    narrow = max(narrow, 0.013)
    return narrow, 3 * narrow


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


def default_feature_count(model: Model) -> int:
    """The paper's counts in 3, 5 and 10 dimensions and for options, and between them by size."""
    if model.horizon is not None:
        return 500
    size = model.state_rows.size
    return 150 if size <= 3 else min(60 * size, 600)
