"""Near-optimal policies, with bounds, from self-guided approximate linear programs.

Importing this package registers `PerishableInventory-v0`, `KnockOutBermudan-v0` and the ids that
begin with `falp/`.
"""

from importlib.metadata import version as _version

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.baselines.base_stock import BaseStock
from falp.agents.baselines.exact import solve_exact
from falp.agents.baselines.features import lns_features, lsm_features
from falp.agents.baselines.lsm import LSM
from falp.agents.baselines.sb3_env import sb3_env
from falp.agents.bounds import Bound
from falp.agents.bounds.bound import bound
from falp.agents.convex.agent import SDDP
from falp.agents.core.evaluate import evaluate
from falp.agents.core.fit import Record
from falp.agents.core.policy_check import PolicyWarning
from falp.agents.core.transitions import Transitions
from falp.agents.coupled.model import Coupled
from falp.agents.falp import FALP
from falp.agents.features.families import Features
from falp.agents.policy_guided import PolicyGuidedFALP
from falp.agents.self_guided import SelfGuidedFALP
from falp.agents.simulation.pairs import constraints_needed, sample_transitions
from falp.agents.simulation.rollouts import Score
from falp.agents.storage.saving import load
from falp.apps.looking.plots import plot_paths, plot_policy
from falp.apps.looking.tables import compare, simulate
from falp.apps.planning.planner import Planner
from falp.apps.pricing.price import Price, price
from falp.apps.sales.reading import read_sales
from falp.envs.adapters.simulator import SimulatorModel
from falp.envs.adapters.tabular import TableModel
from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core.checker import check_model
from falp.envs.core.env import ModelEnv
from falp.envs.core.model import AffineModel, Model
from falp.envs.core.vector_env import ModelVectorEnv
from falp.envs.suite import register as _register
from falp.utils.numerics import SolverError

__version__ = _version("falp")

__all__ = [
    "FALP",
    "LSM",
    "SDDP",
    "AdaptiveFALP",
    "AffineModel",
    "BaseStock",
    "Bound",
    "ConvexModel",
    "Coupled",
    "Features",
    "Model",
    "ModelEnv",
    "ModelVectorEnv",
    "Period",
    "Planner",
    "PolicyGuidedFALP",
    "PolicyWarning",
    "Price",
    "Record",
    "Score",
    "SelfGuidedFALP",
    "SimulatorModel",
    "SolverError",
    "TableModel",
    "Transitions",
    "bound",
    "check_model",
    "compare",
    "constraints_needed",
    "evaluate",
    "lns_features",
    "load",
    "lsm_features",
    "plot_paths",
    "plot_policy",
    "price",
    "read_sales",
    "sample_transitions",
    "sb3_env",
    "simulate",
    "solve_exact",
]

_register()
