"""Actor-critic, for actions that are amounts.

The critic is the actor's value function, by least-squares temporal differences. Its lookahead at
three actions around the actor's own gives a parabola, and a Newton step moves the actor towards its
peak. A full lookahead would trust the critic far from its states, where its errors are large. Each
step draws new states and features, and later steps shrink, so the critics' errors average out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from falp.agents.adaptive.bases import ridge_basis
from falp.agents.adaptive.policy_values import PolicyEvaluator
from falp.agents.adaptive.stage import Proposal, Situation, Stage, starting_policy
from falp.agents.common import defaults, progress
from falp.agents.common.fit import Measures
from falp.agents.common.numerics import mean_products
from falp.agents.common.protocols import Policy
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.features.ridges import ridges
from falp.agents.policies.actor import Actor, Peak, nearest_actions
from falp.agents.policies.bellman import Bellman
from falp.agents.sampling.states import visited_states
from falp.envs.core.checks import Array

_MAX_CRITIC_FEATURES, _MAX_STATES = 300, 9000
_STEPS = 3  # in a round
_FULL_STEPS = 3  # before averaging begins
_FEATURES, _BANDWIDTHS = 64, (0.5, 1.0, 2.0)
_RIDGE_SHARE = 0.6
_CURVE_PENALTY = 2.0  # over all features: the linear part moves freely, the rest only on evidence
_NOISE, _WIDTH = 0.3, 0.15  # of exploration and of the parabola, in deviations of the actions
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
            states, scale = _explored(policy, now.plan.improvement_states, step, now.rng)
            # The first features were drawn for the states of a policy that has since been bettered.
            if not isinstance(policy, Actor) or step in (0, 2):
                peak = _imitation(policy, states, now.rng)
            else:
                peak = policy.peak
            basis = ridge_basis(
                peak.coordinates.problem,
                states,
                min(now.plan.improvement_features, _MAX_CRITIC_FEATURES),
                now.rng,
                _BANDWIDTHS,
            )
            length = 1.0 if step < _FULL_STEPS else 0.8 / (step - _FULL_STEPS + 2) ** 0.75
            policy, gain = _newton_step(peak, basis, states, scale, length)
            gains.append(gain)
        assert isinstance(policy, Actor)
        # Near the optimum a predicted gain is the critic's noise, of which averaging leaves a part.
        left = np.median(gains) / max(done + _STEPS - _FULL_STEPS, 1)
        return Proposal(policy, Measures(n_features=basis.size - 1), bool(left < _SETTLED))


def _explored(
    policy: Policy, count: int, step: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """States that the policy visits with noise on its actions, and the scale of those actions."""
    problem, rows = policy.problem, policy.problem.action_rows
    span = rows.high - rows.low
    least = np.maximum(span * 0.1 / (1 + step) ** 1.5, 1.5 * rows.integer)
    scale = np.maximum(least, 1e-300)

    def behaviour(states: Array) -> Array:
        nonlocal scale
        actions = policy.decide(states)
        scale = 0.8 * scale + 0.2 * np.clip(actions.std(axis=0), least, np.maximum(span / 4, least))
        return nearest_actions(
            problem, states, actions + _NOISE * scale * rng.normal(size=actions.shape)
        )

    return visited_states(problem, behaviour, min(count, _MAX_STATES), rng), scale


def _imitation(policy: Policy, states: Array, rng: np.random.Generator) -> Peak:
    """Draw features that suit these states, and fit them to the policy."""
    coordinates, rows = Coordinates.standardised(policy.problem, states), policy.problem.action_rows
    along = ridges(coordinates, states, defaults.RIDGE_REACH * states.std(axis=0), rng)
    bandwidths = tuple(np.divide(_BANDWIDTHS, np.sqrt(coordinates.size)))
    parameters = Fourier(bandwidths, along, _RIDGE_SHARE).draw(_FEATURES, coordinates.size, rng)
    frequencies = parameters[:, 1:].T.copy()
    peak = Peak(coordinates, parameters[:, 0].copy(), frequencies, np.empty(0))
    wanted, shrinkage = policy.decide(states), 30.0
    if isinstance(policy, Actor):
        # Far beyond a limit the slope is never felt, so the actor could not come back.
        span = rows.high - rows.low
        wanted, shrinkage = np.clip(policy.peak(states), rows.low - span, rows.high + span), 0.01
    matrix = peak.matrix(states)
    system = mean_products(matrix, matrix) + shrinkage * _penalty(peak)
    return replace(peak, weights=np.linalg.solve(system, mean_products(matrix, wanted)))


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
