"""Actor-critic, for a single amount or a few whole numbers.

The critic is the actor's value function, by least-squares temporal differences. Its lookahead at
three actions around the actor's own gives a parabola, and a Newton step moves the actor towards its
peak. A full lookahead would trust the critic far from its states, where its errors are large. Each
step draws new states and features, and later steps shrink, so the critics' errors average out.

Path gradients do the same job for any number of entries. This stays because its expectations are
exact: on 10-D inventory, whose costs come from rare shortages, it is twice as fast. On whole
numbers, where finite differences are coarse, it also comes a few tenths of a percent nearer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from falp.agents.adaptive.bases import SMOOTH_REACH, ridge_basis
from falp.agents.adaptive.policy_values import PolicyEvaluator
from falp.agents.adaptive.stage import Proposal, Situation, Stage, starting_policy
from falp.agents.common import progress
from falp.agents.common.fit import Measures
from falp.agents.common.numerics import mean_products
from falp.agents.common.protocols import Policy
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.features.ridges import across_regimes, ridges
from falp.agents.policies.actor import Actor, Peak, nearest_actions
from falp.agents.policies.bellman import Bellman
from falp.agents.sampling.exploration import NoisyPolicy
from falp.agents.sampling.states import visited_states
from falp.envs.core.checks import Array

_MAX_CRITIC_FEATURES, _MAX_STATES = 300, 9000
_STEPS = 3  # in a round
_FULL_STEPS = 2  # before averaging begins
_FEATURES, _BANDWIDTHS = 64, (0.5, 1.0, 2.0)
_RIDGE_SHARE = 0.6
_CURVE_PENALTY = 2.0  # over all features: the linear part moves freely, the rest only on evidence
_NOISE, _WIDTH = 0.25, 0.15  # of exploration and of the parabola, in deviations of the actions
_SETTLED = 5e-5  # a predicted gain, as a share of the return


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Stage):
    name = "actor-critic"
    averages = True

    def propose(self, now: Situation) -> Proposal:
        policy, done = now.own or starting_policy(now), _STEPS * now.rounds
        gains = []
        for step in range(done, done + _STEPS):
            progress.advance(1 / _STEPS)
            noisy = NoisyPolicy(policy, now.rng, _NOISE)
            count = min(now.plan.improvement_states, _MAX_STATES)
            states = visited_states(policy.problem, noisy, count, now.rng)
            peak = policy.peak if isinstance(policy, Actor) else _imitation(policy, states, now.rng)
            basis = ridge_basis(
                peak.coordinates.problem,
                states,
                min(now.plan.improvement_features, _MAX_CRITIC_FEATURES),
                now.rng,
            )
            length = 1.0 if step < _FULL_STEPS else 0.8 / (step - _FULL_STEPS + 2) ** 0.75
            policy, gain = _newton_step(peak, basis, states, noisy.scale, length)
            gains.append(gain)
        assert isinstance(policy, Actor)
        # Near the optimum a predicted gain is the critic's noise, of which averaging leaves a part.
        left = np.median(gains) / max(done + _STEPS - _FULL_STEPS, 1)
        return Proposal(policy, Measures(n_features=basis.size - 1), bool(left < _SETTLED))


def _imitation(policy: Policy, states: Array, rng: np.random.Generator) -> Peak:
    """Draw features that suit these states, and fit them to the policy."""
    coordinates = Coordinates.standardised(policy.problem, states)
    along = ridges(coordinates, states, SMOOTH_REACH * states.std(axis=0), rng)
    bandwidths = tuple(np.divide(_BANDWIDTHS, np.sqrt(coordinates.size)))
    parameters = Fourier(bandwidths, along, _RIDGE_SHARE).draw(_FEATURES, coordinates.size, rng)
    parameters = across_regimes(parameters, coordinates, states, rng)
    frequencies = parameters[:, 1:].T.copy()
    peak = Peak(coordinates, parameters[:, 0].copy(), frequencies, np.empty(0))
    matrix = peak.matrix(states)
    system = mean_products(matrix, matrix) + _penalty(peak)
    return replace(
        peak, weights=np.linalg.solve(system, mean_products(matrix, policy.decide(states)))
    )


def _newton_step(
    peak: Peak, basis: Basis, states: Array, scale: Array, length: float
) -> tuple[Actor, float]:
    """The moved actor, and the gain that a full step predicts, as a share of the return."""
    problem, matrix = basis.problem, peak.matrix(states)
    wanted = matrix @ peak.weights
    actions = nearest_actions(problem, states, wanted)
    critic = PolicyEvaluator(basis, states).temporal_difference(actions)
    bellman = Bellman(problem, critic)
    own, moves, curvatures, gain = bellman.of(states, actions), [], [], 0.0
    for entry, offset in enumerate(
        np.diag(np.maximum(_WIDTH * scale, problem.action_rows.integer))
    ):
        sides = [nearest_actions(problem, states, actions + sign * offset) for sign in (-1, 1)]
        points = [each[:, entry] for each in (sides[0], actions, sides[1])]
        scores = bellman.of(states, sides[0]), own, bellman.of(states, sides[1])
        slopes, bends, typical = _parabolas(points, scores, wanted[:, entry], scale[entry])
        system = mean_products(matrix * bends[:, None], matrix) + _penalty(peak)
        gradient = slopes @ matrix / len(matrix)
        moves.append(np.linalg.solve(system, gradient))
        curvatures.append(typical / 2)
        gain += typical * (gradient @ moves[-1]) / 2
    peak = replace(peak, weights=peak.weights + length * np.column_stack(moves))
    resolution = 2.0 ** np.floor(np.log2(scale / 4096))
    share = gain * problem.effective_horizon / (np.abs(own).mean() or 1.0)
    return Actor(peak, critic, np.array(curvatures), resolution), float(share)


def _parabolas(
    points: Sequence[Array], scores: Sequence[Array], wanted: Array, scale: float
) -> tuple[Array, Array, float]:
    """Each state's slope at `wanted` and its curvature, in units of the typical curvature."""
    (low, middle, high), (below, own, above) = points, scores
    left, right = middle - low, high - middle
    both, either = (left > 0) & (right > 0), high > low
    slopes = (above - below) / np.where(either, high - low, 1.0)
    rises = (own - below)[both] / left[both] - (above - own)[both] / right[both]
    bends = np.zeros(len(own))
    bends[both] = 2 * rises / (high - low)[both]
    # Where the scores hardly bend, the slopes set the step, at the scale of the actions.
    typical = max(
        np.abs(bends[both]).mean() if both.any() else 0.0,
        np.abs(slopes).mean() / (2 * scale),
        1e-300,
    )
    bends = np.where(both, np.clip(bends / typical, 0.5, 5.0), 1.0)
    slopes = slopes / typical - bends * (np.clip(wanted, low, high) - (low + high) / 2)
    blocked = ((left == 0) & (wanted <= low) & (slopes < 0)) | (
        (right == 0) & (wanted >= high) & (slopes > 0)
    )
    free = either & ~blocked
    return free * np.clip(slopes, -scale * bends, scale * bends), bends * (free + 0.05), typical


def _penalty(peak: Peak) -> Array:
    count = len(peak.phases)
    return np.diag([1e-6] * (peak.coordinates.size + 1) + [_CURVE_PENALTY / count] * count)
