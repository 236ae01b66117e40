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
from falp.envs.core.problem import Problem

_ORDERED_LEVELS = 5  # fewer whole-number actions than this are more likely labels than amounts


def stages_for(problem: Problem, exact: bool | None) -> list[Stage]:
    """An exact solution ends the list early."""
    finite = problem.enumerable
    if exact or (exact is None and finite and problem.effective_horizon == np.inf):
        return [ExactSolve(insist=True)]
    require_discounting(problem)
    return [ExactSolve(insist=False)] * (exact is None and finite) + _approximate_stages(problem)


def _approximate_stages(problem: Problem) -> list[Stage]:
    if problem.state_rows.scalar and one_hot_fits(problem) and problem.finite is None:
        return [OneHotLP()]
    if problem.horizon is not None:
        # A later pass samples where the last policy goes. A stopping policy moves no state.
        return [BackwardPass(rounds=1 if problem.stopping else 3)]
    rows, whole, few = problem.action_rows, problem.states_repeat, defaults.has_few_states(problem)
    amounts = not rows.integer or bool((rows.high - rows.low + 1).max() >= _ORDERED_LEVELS)
    actor = ActorCritic(rounds=8, patience=3)
    if few:
        # Few whole-number states often have policies with jumps, so less is staked on an actor.
        first, again = [replace(actor, rounds=2)], [replace(actor, only_if_leading=True)]
    else:
        # One round of full steps leaves most starts behind, unless the actor moves in whole units.
        first, again = [replace(actor, restarts_from=0 if whole else 1)], []
    return [
        SmoothedLP(),
        *first * amounts,
        PolicyIteration(rounds=10, patience=4 if few else 2),
        *again * amounts,
    ]
