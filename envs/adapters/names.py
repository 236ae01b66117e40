"""The names of states and actions in an environment, including those of Gymnasium's own."""

from typing import Any

from falp.envs.core import SpaceRows
from falp.envs.core.env import ModelEnv
from falp.envs.core.names import Names, names_of
from falp.envs.core.problem import describe

_CAR = ["position", "velocity"]
_ARM = ["cos angle 1", "sin angle 1", "cos angle 2", "sin angle 2", "velocity 1", "velocity 2"]
# Each class has the names of its state, and then those of its action.
_GYMNASIUM: dict[str, tuple[list[str], list[str]]] = {
    "AcrobotEnv": (_ARM, ["torque -1", "no torque", "torque +1"]),
    "BlackjackEnv": (["player's sum", "dealer's card", "usable ace"], ["stick", "hit"]),
    "CartPoleEnv": ([*_CAR, "angle", "angular velocity"], ["left", "right"]),
    "CliffWalkingEnv": (["state"], ["up", "right", "down", "left"]),
    "Continuous_MountainCarEnv": (_CAR, ["force"]),
    "FrozenLakeEnv": (["state"], ["left", "down", "right", "up"]),
    "MountainCarEnv": (_CAR, ["left", "coast", "right"]),
    "PendulumEnv": (["cos angle", "sin angle", "angular velocity"], ["torque"]),
    "TaxiEnv": (["state"], ["south", "north", "east", "west", "pick up", "drop off"]),
}


def stated_names(env: Any, kind: str, rows: SpaceRows) -> Any:
    """A bare environment's `state_names` or `action_names`, or None if it has none."""
    if (own := getattr(env, f"{kind}_names", None)) is not None:
        return own
    if not type(env).__module__.startswith("gymnasium.") or type(env).__name__ not in _GYMNASIUM:
        return None
    names = _GYMNASIUM[type(env).__name__][kind == "action"]
    # A user may have edited the spaces.
    fits = len(names) == rows.size or (rows.scalar and len(names) == rows.count)
    return names if fits else None


def stepped_names(env: Any, kind: str, rows: SpaceRows) -> Names:
    """The names in an environment that is stepped. They hold only if no wrapper changes shapes."""
    bare = env.unwrapped
    inner = bare.observation_space if kind == "state" else bare.action_space
    if type(inner) is not type(rows.space) or inner.shape != rows.space.shape:
        return names_of(None, kind, rows)
    if isinstance(bare, ModelEnv):
        return names_of(describe(bare.model).model, kind, rows)
    # This stands in for the environment, so that an error about the names still names its class.
    owner = type(type(bare).__name__, (), {f"{kind}_names": stated_names(bare, kind, rows)})
    return names_of(owner(), kind, rows)
