"""What the methods that train a network share: where it starts, and the values that go with it."""

import math
from dataclasses import replace

import numpy as np

from falp.agents.adaptive.method import Turn
from falp.agents.core.fit import Policy
from falp.agents.features.recipe import least_squares_basis
from falp.agents.policies.actors import LEAST_SCALE, ActionNetwork, NetworkPolicy, state_units
from falp.agents.policies.values import LinearValue, PolicyEvaluator, ZeroValue, fitted_backwards
from falp.agents.simulation.states import Exploring, visited_states
from falp.envs.core import Array, Problem
from falp.envs.core.noise import stepped_outcomes
from falp.utils.numerics import ridge

# This is the noise on the actions along the paths that supply states. See `Exploring`.
_EXPLORATION = 0.6
# The network has this many hidden units.
_HIDDEN = 32
# This ridge penalty applies to the output weights when the network imitates another policy.
_PENALTY = 1e-2
# At most this many dates get an input of their own, and the others lie between them.
_KNOTS = 16
# This many visited states set the network's units, and its values are fitted on them.
_STATES = 3000
# Those values get this share of the plan's features.
_VALUE_SHARE = 0.63
# Their features have these bandwidths.
_VALUE_BANDWIDTHS = (0.3, 1.0, 2.0)
# With a horizon, the values of each date are fitted with these sizes.
_STATES_PER_DATE = 200
_DATED_FEATURES = 30
_DATED_SUCCESSORS = 4


def noisy_visits(policy: Policy, turn: Turn) -> Array:
    noisy = Exploring(policy.problem, policy.decide, turn.rng, _EXPLORATION)
    count = max(min(turn.plan.improvement_states, _STATES), _STATES_PER_DATE * policy.problem.dates)
    return visited_states(policy.problem, noisy, count, turn.rng)


def network_like(policy: Policy, states: Array, rng: np.random.Generator) -> ActionNetwork:
    """A network that acts as the policy does, in units that suit the states that it visits."""
    rows = policy.problem.action_rows
    actions = policy.decide(states)
    size = states.shape[1]
    span = np.maximum(rows.high - rows.low, 1e-300)
    scale = rows.spread_of(actions, LEAST_SCALE)
    scale = np.maximum(np.minimum(np.where(scale > 0, scale, span / 10), span / 4), rows.integer)
    centre, spread = state_units(policy.problem.state_rows, states)
    if isinstance(policy, NetworkPolicy) and policy.network.first.size:
        return policy.network.in_units(centre, spread, scale)
    first = rng.normal(size=(size + 1, _HIDDEN)) / np.append(np.full(size, size**0.5), 1.5)[:, None]
    horizon = policy.problem.horizon or 0
    knots = np.linspace(0, horizon - 1, min(horizon, _KNOTS)) if horizon > 2 else None
    if knots is not None:
        first = np.vstack([first, np.zeros((len(knots), _HIDDEN))])
    second = np.zeros((len(first) + _HIDDEN, rows.size))
    network = ActionNetwork(centre, spread, scale, first, second, knots)
    penalties = _PENALTY * (np.arange(len(network.second)) != size)
    return replace(network, second=ridge(network.features(states), actions / scale, penalties))


def with_values(problem: Problem, network: ActionNetwork, turn: Turn) -> NetworkPolicy:
    policy = NetworkPolicy(problem, network, ZeroValue())
    return replace(policy, value=fitted_values(policy, turn))


def fitted_values(policy: Policy, turn: Turn) -> LinearValue:
    """A quick fit of the policy's returns, which ranks the actions for `action_values`."""
    problem = policy.problem
    rng = turn.rng
    states = noisy_visits(policy, turn)
    count = _DATED_FEATURES if problem.horizon else math.ceil(_VALUE_SHARE * turn.plan.n_features)
    basis = least_squares_basis(problem, states, count, _VALUE_BANDWIDTHS, rng)
    if problem.horizon is None:
        return PolicyEvaluator(basis, states).temporal_difference(policy.decide(states))

    def targets(layer: Array, following: LinearValue) -> Array:
        noise = problem.draw_noise(len(layer) * _DATED_SUCCESSORS, rng)
        noise = noise.reshape(len(layer), _DATED_SUCCESSORS, noise.shape[1])
        outcomes = stepped_outcomes(problem.step, layer, policy.decide(layer), noise)
        return outcomes.mean_rewards + problem.discount * outcomes.mean_value(following)

    return fitted_backwards(basis, states, targets)
