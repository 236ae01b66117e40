"""Near-optimal policies, with bounds, from self-guided approximate linear programs.

Importing this package registers `PerishableInventory-v0` and `KnockOutBermudan-v0`.
"""

from importlib.metadata import version as _version

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.agent import Record
from falp.agents.baselines.base_stock import BaseStock
from falp.agents.baselines.exact import solve_exact
from falp.agents.baselines.features import lns_features, lsm_features
from falp.agents.baselines.lsm import LSM
from falp.agents.bounds.bound import bound
from falp.agents.bounds.result import Bound
from falp.agents.evaluation import Score, evaluate
from falp.agents.falp import FALP
from falp.agents.features import Features
from falp.agents.lp.solvers import SolverError
from falp.agents.policy_guided import PolicyGuidedFALP
from falp.agents.saving import load
from falp.agents.self_guided import SelfGuidedFALP
from falp.agents.transitions import Transitions, constraints_needed, sample_transitions
from falp.envs.model import AffineModel, Model
from falp.envs.model_env import ModelEnv
from falp.envs.simulator import SimulatorModel
from falp.envs.suite import register as _register
from falp.envs.vector_env import ModelVectorEnv

__version__ = _version("falp")

__all__ = [
    "FALP",
    "LSM",
    "AdaptiveFALP",
    "AffineModel",
    "BaseStock",
    "Bound",
    "Features",
    "Model",
    "ModelEnv",
    "ModelVectorEnv",
    "PolicyGuidedFALP",
    "Record",
    "Score",
    "SelfGuidedFALP",
    "SimulatorModel",
    "SolverError",
    "Transitions",
    "bound",
    "constraints_needed",
    "evaluate",
    "lns_features",
    "load",
    "lsm_features",
    "sample_transitions",
    "solve_exact",
]

_register()
