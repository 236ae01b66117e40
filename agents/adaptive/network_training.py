"""Gradient ascent on a network policy, for actions that are amounts.

It needs no value function, so its cost grows only slowly with the number of action entries. It
cannot see a jump in the rewards, such as a fixed charge; policy iteration is there for those.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from falp.agents.adaptive.bases import ridge_basis
from falp.agents.adaptive.path_gradients import simulated_paths, weight_gradients
from falp.agents.adaptive.policy_values import PolicyEvaluator
from falp.agents.adaptive.stage import AdaptivePlan, Proposal, Situation, Stage, starting_policy
from falp.agents.common import progress
from falp.agents.common.adam import Adam
from falp.agents.common.numerics import mean_products
from falp.agents.common.protocols import Policy
from falp.agents.policies.network import LEAST_SCALE, ActionNetwork, NetworkPolicy, state_units
from falp.agents.policies.values import ZeroValue
from falp.agents.sampling.exploration import NoisyPolicy
from falp.agents.sampling.states import visited_states
from falp.envs.core import deadline
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_HIDDEN = 32
_STATES = 3000  # visited ones, which set the network's units and on which its values are fitted
_RATE, _JITTER = 0.015, 0.3  # Adam's step and the noise on actions, in the network's units
_SMALL_STATE = 24  # entries, up to which the full step is taken
_COOLING = 0.5  # both shrink by this in each round that follows no large gain
_PATHS, _LEAST_PATHS = 32, 8
_JACOBIAN_FLOATS = 8e6  # in one update. A large problem gets fewer paths, to stay near this


@dataclass(frozen=True, kw_only=True)
class PathGradient(Stage):
    name = "path gradient"
    averages = True

    updates: int = 150  # in a round

    def propose(self, now: Situation) -> Proposal:
        problem, rng, policy = now.job.problem, now.rng, now.own or starting_policy(now)
        count = min(now.plan.improvement_states, _STATES)
        states = visited_states(problem, NoisyPolicy(policy, rng, _JITTER), count, rng)
        network = _network_like(policy, states, rng)
        trained = NetworkPolicy(problem, network, now.best.value if now.best else ZeroValue())
        try:
            _ascend(problem, network, states, self.updates, _COOLING**now.rounds, rng)
            if problem.horizon is None or now.best is None:
                trained = with_own_value(trained, now.plan, rng)
        except deadline.OutOfTime:
            if now.best is not None:  # otherwise the network so far is all that there is
                raise
        return Proposal(trained, {})


def with_own_value(
    policy: NetworkPolicy, plan: AdaptivePlan, rng: np.random.Generator
) -> NetworkPolicy:
    count = min(plan.improvement_states, _STATES)
    states = visited_states(policy.problem, NoisyPolicy(policy, rng, _JITTER), count, rng)
    evaluator = PolicyEvaluator(ridge_basis(policy.problem, states, plan.n_features, rng), states)
    return replace(policy, value=evaluator.temporal_difference(policy.decide(states)))


@dataclass(frozen=True, kw_only=True)
class ConstantAction(PathGradient):
    """The best constant action. As a priority among queues, say, it can be hard to beat."""

    name = "constant"
    averages = False

    updates: int = 0


def _network_like(policy: Policy, states: Array, rng: np.random.Generator) -> ActionNetwork:
    """A network that acts as the policy does, in units that suit the states that it visits."""
    rows, actions, size = policy.problem.action_rows, policy.decide(states), states.shape[1]
    span = np.maximum(rows.high - rows.low, 1e-300)
    scale = np.maximum(actions.std(axis=0), LEAST_SCALE * np.abs(actions).mean(axis=0))
    scale = np.maximum(np.minimum(np.where(scale > 0, scale, span / 10), span / 4), rows.integer)
    centre, spread = state_units(states)
    if isinstance(policy, NetworkPolicy):
        return policy.network.in_units(centre, spread, scale)
    first = rng.normal(size=(size + 1, _HIDDEN)) / np.append(np.full(size, size**0.5), 1.5)[:, None]
    blank = np.zeros((size + 1 + _HIDDEN, rows.size))
    network = ActionNetwork(centre, spread, scale, first, blank)
    features, penalty = network.features(states), 1e-2 * (np.arange(len(blank)) != size)
    system = mean_products(features, features) + np.diag(penalty)
    return replace(
        network, second=np.linalg.solve(system, mean_products(features, actions / scale))
    )


def _ascend(
    problem: Problem,
    network: ActionNetwork,
    visited: Array,
    updates: int,
    heat: float,
    rng: np.random.Generator,
) -> None:
    """Move the weights in place. Paths go on from one update to the next, as the policy's would."""
    size, width = visited.shape[1], visited.shape[1] + problem.action_rows.size
    # An action's effect may pass through every entry of the state before it shows in a reward.
    counted = min(int(np.clip(3 * size, 16, 36)), problem.horizon or 36)
    count = int(np.clip(_JACOBIAN_FLOATS / (2 * counted * width**2), _LEAST_PATHS, _PATHS))
    states, weights = rng.choice(visited, count), (network.first, network.second)
    optimisers, usual = [Adam(layer) for layer in weights], 0.0
    # Adam moves every weight by about one step, so an action moves by more if it has more inputs.
    step = heat * _RATE * min(1, _SMALL_STATE / size)
    for update in range(1, updates + 1):
        progress.advance(1 / updates)
        paths = simulated_paths(problem, network, states, 2 * counted, heat * _JITTER, rng)
        gradients = weight_gradients(problem, network, paths, counted, rng)
        # A rare, huge gradient is cut down, since it would set Adam's scale for a long time.
        length = math.hypot(*map(np.linalg.norm, gradients))
        usual = 0.9 * usual + 0.1 * min(length, 3 * usual) if usual else length
        rate = step * min(update / 10, 1, 2 * (1 - update / (updates + 1)))
        for optimiser, gradient in zip(optimisers, gradients, strict=True):
            optimiser.descend(-gradient / (max(usual, length / 3) or 1.0), rate)
        states, again = paths.states[counted], rng.random(count) > problem.discount**counted
        if again.any():
            states[again] = problem.model.initial_states(int(again.sum()), rng)
