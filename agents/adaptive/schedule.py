"""The stages that AdaptiveFALP runs on each kind of problem, in order."""

import numpy as np

from falp.agents.adaptive.backward_pass import BackwardPass
from falp.agents.adaptive.finite import ExactSolve, OneHotLP
from falp.agents.adaptive.policy_gradient import PolicyGradient
from falp.agents.adaptive.smoothed_lp import SmoothedLP
from falp.agents.adaptive.stage import Stage
from falp.agents.common.limits import require_discounting
from falp.agents.common.protocols import ValuePolicy
from falp.agents.features.choice import one_hot_fits
from falp.agents.policies.table import TablePolicy
from falp.envs.core.model import Model


def stages_for(model: Model, exact: bool | None) -> list[Stage]:
    """The first stage that suits, of those not yet run, comes next. An exact solution ends it."""
    finite = model.exact_outcomes and model.action_rows.integer
    if exact or (exact is None and finite and model.effective_horizon == np.inf):
        return [ExactSolve(insist=True)]
    require_discounting(model)
    return [ExactSolve(insist=False)] * (exact is None and finite) + _approximate_stages(model)


def _approximate_stages(model: Model) -> list[Stage]:
    if model.state_rows.scalar and one_hot_fits(model) and not model.exact_outcomes:
        return [OneHotLP()]
    if model.horizon is not None:
        return [BackwardPass(scouting=True), BackwardPass()]
    return [
        *[SmoothedLP()] * 3,
        # Short rounds show cheaply whether a smooth policy can beat the LP's.
        *(PolicyGradient(share) for share in (0.02, 0.03, 0.05)),
        *(PolicyGradient(share, once_ahead=True) for share in (0.1, 0.15, 0.25, 0.4)),
        # If it cannot, as when the best policy has jumps, LPs carry on.
        *[SmoothedLP(while_ahead=True)] * 4,
    ]


def upcoming(stages: list[Stage], position: int, best: ValuePolicy | None) -> int | None:
    """The position of the next stage to run, or None if the list is done."""
    if isinstance(best, TablePolicy):
        return None
    return next((i for i in range(position, len(stages)) if stages[i].suits(best)), None)


def repeated_stage(stages: list[Stage], best: ValuePolicy | None) -> Stage:
    """The stage for iterations beyond the list."""
    if isinstance(best, TablePolicy):
        return ExactSolve(insist=True)
    return next(stage for stage in reversed(stages) if stage.suits(best))
