"""Evolution strategies on a network policy, for actions that are amounts.

Each pair of paths shares its noise, and runs the network with opposite changes to its output
weights. The weights then move towards the changes that paid. That needs no derivative, so it also
works where an action only changes the chance of an event, as a price does the chance of a sale.

With J(w) the return at the weights w and e a Gaussian change, the mean of (J(w + e) - J(w - e)) * e
is proportional to the gradient of the smoothed return. See Salimans et al., "Evolution Strategies
as a Scalable Alternative to Reinforcement Learning" (2017).
"""

import numpy as np

from falp.agents.adaptive.actor_critic import suits_an_actor
from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.adaptive.networks import network_like, noisy_visits, with_values
from falp.agents.core.fit import Candidate
from falp.agents.core.training import Job
from falp.agents.policies.actors import ActionNetwork
from falp.agents.simulation.rollouts import ByPath, path_length, path_returns, rollout
from falp.envs.core import Array, Problem, within_limits
from falp.envs.core.actions import are_amounts
from falp.utils import deadline, progress
from falp.utils.numerics import mean_products, rms

# A round updates the weights this many times.
_UPDATES = 60
# An update simulates this many steps over all its paths.
_STEPS_PER_UPDATE = 120_000
_LEAST_PAIRS = 64
# A path is cut off when its discount has fallen to this.
_NEGLIGIBLE_DISCOUNT = 0.1
# The changes to the weights move the actions on a path by this much, in the network's units.
_NOISE = 0.25
# An update moves them by this much.
_STEP_SIZE = 0.04
# Combinations of features whose variance is below this are changed less.
_RIDGE = 0.05
_MOMENTUM = 0.7


class Evolution(Method):
    name = "evolution"

    def applies(self, job: Job) -> bool:
        problem, rows = job.problem, job.problem.action_rows
        several = rows.size > 1 and are_amounts(rows) and not suits_an_actor(problem)
        return several and bool(problem.noise_dim) and problem.batched and not problem.estimated

    def propose(self, turn: Turn) -> Proposal:
        problem = turn.job.problem
        rng = turn.rng
        start = turn.start
        states = noisy_visits(start, turn)
        network = network_like(start, states, rng)
        updates = int(turn.share(0.25) * _UPDATES)
        # Changes are drawn along uncorrelated features, so that each moves the actions as much.
        features = network.features(states)
        gram = mean_products(features, features) + _RIDGE * np.eye(features.shape[1])
        directions = np.linalg.inv(np.linalg.cholesky(gram)).T
        directions /= rms(features @ directions) * len(directions) ** 0.5
        velocity = np.zeros(network.second.shape)
        for update in range(updates):
            if deadline.passed():
                break
            progress.advance(1 / updates)
            gradient = _gradient(problem, network, _NOISE * turn.step_size**0.5 * directions, rng)
            velocity = _MOMENTUM * velocity + gradient / (rms(gradient) or 1.0)
            step_size = _STEP_SIZE * turn.step_size * min(1, 2 * (1 - update / updates))
            network.second[:] += step_size * (1 - _MOMENTUM**2) ** 0.5 * directions @ velocity
        return Candidate(with_values(problem, network, turn), None, {})


def _gradient(
    problem: Problem, network: ActionNetwork, directions: Array, rng: np.random.Generator
) -> Array:
    """Estimate the return's slope along each direction, for each action entry, up to a factor."""
    steps = path_length(problem, _NEGLIGIBLE_DISCOUNT)
    rows = problem.action_rows
    pairs = max(_STEPS_PER_UPDATE // (2 * steps), _LEAST_PAIRS)
    drawn = rng.normal(size=(pairs, *network.second.shape))
    changes = directions @ drawn
    weights = (network.second + np.concatenate([changes, -changes])) * network.scale

    def decide(states: Array, paths: Array) -> Array:
        own = weights if len(paths) == len(weights) else weights[paths]
        wanted = (network.features(states)[:, None] @ own)[:, 0]
        return within_limits(problem, states, rows.nearest(wanted))

    def noise(paths: Array) -> Array:
        return problem.draw_noise(pairs, rng)[paths % pairs]

    starts = np.tile(problem.model.initial_states(pairs, rng), (2, 1))
    path = rollout(problem, ByPath(decide), starts, noise, steps, True)
    gains = np.subtract(*path_returns(problem, path, 2 * pairs, steps).reshape(2, pairs))
    # A few huge differences would otherwise decide the direction.
    most = np.quantile(np.abs(gains), 0.98) or np.inf
    return np.tensordot(np.clip(gains, -most, most), drawn, 1)
