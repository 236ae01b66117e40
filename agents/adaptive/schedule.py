"""The stages that AdaptiveFALP runs on each kind of problem, in order."""

from dataclasses import replace

import numpy as np

from falp.agents.adaptive.actor_critic import ActorCritic
from falp.agents.adaptive.backward_pass import BackwardPass
from falp.agents.adaptive.finite import ExactSolve, OneHotLP
from falp.agents.adaptive.policy_iteration import PolicyIteration
from falp.agents.adaptive.smoothed_lp import SmoothedLP
from falp.agents.adaptive.stage import Stage
from falp.agents.common import defaults
from falp.agents.common.limits import require_discounting
from falp.agents.features.choice import one_hot_fits
from falp.envs.core.assets import asset_form
from falp.envs.core.model import Model

_ORDERED_LEVELS = 5  # fewer whole-number actions than this are more likely labels than amounts


def stages_for(model: Model, exact: bool | None) -> list[Stage]:
    """An exact solution ends the list early."""
    finite = model.exact_outcomes and model.action_rows.integer
    if exact or (exact is None and finite and model.effective_horizon == np.inf):
        return [ExactSolve(insist=True)]
    require_discounting(model)
    return [ExactSolve(insist=False)] * (exact is None and finite) + _approximate_stages(model)


def _approximate_stages(model: Model) -> list[Stage]:
    if model.state_rows.scalar and one_hot_fits(model) and not model.exact_outcomes:
        return [OneHotLP()]
    if asset_form(model) is not None:
        return [BackwardPass()]  # the form already shows where to look
    if model.horizon is not None:
        passes = 1 if model.stop_action is not None else 3  # only then do actions move the states
        return [BackwardPass(scouting=True), BackwardPass(rounds=passes)]
    rows, whole, few = model.action_rows, model.states_repeat, defaults.has_few_states(model)
    amounts = not rows.integer or bool((rows.high - rows.low + 1).max() >= _ORDERED_LEVELS)
    # Noise smooths the values of many states, and hard constraints then give a safer start.
    smooth = model.noise_dim > 0 and not (few or model.learned)
    actor = ActorCritic(rounds=8, patience=3)
    if few:
        # Few whole-number states often have policies with jumps, so less is staked on an actor.
        first, again = [replace(actor, rounds=2)], [replace(actor, only_if_leading=True)]
    else:
        # One round of full steps leaves most starts behind, unless the actor moves in whole units.
        first, again = [replace(actor, restarts_from=0 if whole else 1)], []
    return [
        SmoothedLP(price=np.inf) if smooth else SmoothedLP(),
        *first * amounts,
        PolicyIteration(rounds=10, patience=4 if few else 2),
        *again * amounts,
        # Where values jump, as in a swing-up, least squares can fail where the LP does not.
        SmoothedLP(rounds=4, patience=2, only_if_leading=True),
    ]
