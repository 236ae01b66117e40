"""The stages that AdaptiveFALP runs on each kind of problem, in order."""

from dataclasses import replace

import numpy as np

from falp.agents.adaptive.actor_critic import ActorCritic
from falp.agents.adaptive.backward_pass import BackwardPass
from falp.agents.adaptive.finite import ExactSolve, OneHotLP
from falp.agents.adaptive.guided_lp import GuidedLP
from falp.agents.adaptive.network_training import ConstantAction, PathGradient
from falp.agents.adaptive.policy_iteration import PolicyIteration
from falp.agents.adaptive.stage import Stage
from falp.agents.common import defaults
from falp.agents.common.limits import require_discounting
from falp.agents.features.choice import one_hot_fits
from falp.agents.policies.candidates import searches
from falp.agents.sampling.rollouts import at_random
from falp.agents.sampling.states import visited_states
from falp.envs.core.actions import are_amounts, within_limits
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_PROBES, _HALVINGS, _LEAST_JUMP = 256, 20, 1e-3  # see `_rewards_jump`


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
    rows, gradient = problem.action_rows, PathGradient(rounds=4, patience=3, restarts=8)
    amounts = are_amounts(rows)
    if problem.horizon is not None:
        if amounts and rows.size > 1 and problem.batched:
            return [BackwardPass(), gradient]
        # A later pass samples where the last policy goes. A stopping policy moves no state.
        return [BackwardPass(rounds=1 if problem.stopping else 3)]
    if problem.estimated and problem.finite is None:
        return _stages_on_a_network(problem, amounts)
    # Noise smooths the return, so that small steps from a constant action lead to a good policy.
    smooth = amounts and problem.noise_dim > 0 and problem.batched
    few = defaults.has_few_states(problem)
    stages: list[Stage] = [] if smooth else [ConstantAction()] * (not amounts) + [GuidedLP()]
    actor = amounts and (rows.size == 1 or (rows.integer and not searches(problem)))
    if actor:
        stages += [PathGradient(updates=60 if rows.size == 1 else 300)] * smooth
        stages += [ActorCritic(rounds=2 if few else 5, patience=3, restarts=3)]
    elif amounts and problem.batched:
        stages += [gradient]
    if not smooth or rows.integer or _rewards_jump(problem):
        stages += [PolicyIteration(rounds=10, patience=4 if few else 2)]
    if actor:  # whichever kind of small step has done best goes on
        stages += [ActorCritic(rounds=8, patience=3, only_if_leading=True)] * few
        # Amounts that meet a short list of outcomes give the best policy kinks, which the smooth
        # actor cannot fit. Gradients then go on even if they started badly.
        kinked = problem.finite is not None and not rows.integer
        stages += [replace(gradient, only_if_leading=not kinked)] * smooth
    return stages


def _stages_on_a_network(problem: Problem, amounts: bool) -> list[Stage]:
    """Few rounds, since further ones would mostly fit the learned model's errors."""
    if amounts and searches(problem):  # a search runs the network hundreds of times for a decision
        return [PathGradient(rounds=2, patience=2, restarts=1)]
    improvement = ActorCritic(rounds=2, patience=2) if amounts else PolicyIteration(rounds=2)
    return [GuidedLP(), improvement] if problem.effort.improves else [GuidedLP()]


def _rewards_jump(problem: Problem) -> bool:
    """Whether the reward jumps somewhere between the lowest action and a random one.

    Each pair of actions is bisected, keeping the half over which the reward changes more. Across a
    jump that change stays, and otherwise it shrinks to nothing.
    """
    rng, rows = np.random.default_rng(0), problem.action_rows
    states = visited_states(problem, at_random(problem, rng), _PROBES, rng)
    noise = problem.draw_noise(len(states), rng)

    def rewards(actions: Array) -> Array:
        return problem.model.step(states, within_limits(problem, states, actions), noise)[1]

    low, high = np.tile(rows.low, (len(states), 1)), rows.sample(len(states), rng)
    whole = np.abs(rewards(high) - rewards(low)).mean()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below, above = np.abs(np.diff([rewards(each) for each in (low, middle, high)], axis=0))
        lower = (below > above)[:, None]
        low, high = np.where(lower, low, middle), np.where(lower, middle, high)
    return bool(np.maximum(below, above).max() > _LEAST_JUMP * whole)
