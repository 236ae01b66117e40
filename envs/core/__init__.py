"""The model protocol and its checker, spaces, and the single and vector environments."""

from falp.envs.core.actions import random_actions, within_limits
from falp.envs.core.model import Model
from falp.envs.core.noise import Expectation
from falp.envs.core.problem import Problem, describe
from falp.envs.core.spaces import SpaceRows
from falp.utils.checks import Array

__all__ = ["Array", "Expectation", "Model", "Problem", "SpaceRows", "describe"]
__all__ += ["random_actions", "within_limits"]
