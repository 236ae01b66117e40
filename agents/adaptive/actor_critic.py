"""Actor-critic, for a single amount or a few whole numbers.

The critic is the actor's value function, by least-squares temporal differences. Its lookahead at
three actions around the actor's own gives a parabola, and a Newton step moves the actor towards its
peak. A full lookahead would trust the critic far from its states, where its errors are large. Each
step draws new states and features, and later steps shrink, so the critics' errors average out.

Path gradients do the same job for any number of entries. But the critic's expectations are exact,
which is quicker where costs come from rare events, and more precise on whole numbers, where finite
differences are coarse.

With Q(s, a) = r(s, a) + discount * E V(s') for the critic V, the actor's action at s moves by the
step size times -Q'(s, a) / Q''(s, a), where the derivatives are in a. The critic is the LSTD of
Bradtke and Barto, "Linear Least-Squares Algorithms for Temporal Difference Learning" (1996). The
actor follows the deterministic policy gradient of Silver et al., "Deterministic Policy Gradient
Algorithms" (2014), which we scale by the curvature.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.core import defaults
from falp.agents.core.fit import Candidate, Measures, Policy
from falp.agents.core.training import Job
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.recipe import least_squares_basis
from falp.agents.from_steps.model import LearnedModel
from falp.agents.policies.actors import Actor, Peak, nearest_actions
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.search import searches
from falp.agents.policies.values import PolicyEvaluator
from falp.agents.simulation.states import Exploring, visited_states
from falp.envs.core import Array, Problem
from falp.envs.core.actions import are_amounts
from falp.utils import progress
from falp.utils.numerics import ridge

# The critic has at most this many features.
_MAX_CRITIC_FEATURES = 300
# A Newton step samples at most this many states, unless the user asks for more.
_MAX_STATES = 9000
_CRITIC_BANDWIDTHS = (0.3, 1.0, 2.0)
# A round makes this many Newton steps.
_STEPS = 3
# This many Newton steps have a step size of 1, and the later ones shrink.
_FULL_STEPS = 2
_ACTOR_FEATURES = 64
_ACTOR_BANDWIDTHS = (0.5, 1.0, 2.0)
# This ridge penalty is shared among the actor's Fourier features. Its linear part moves freely, and
# the rest only on evidence.
_CURVE_PENALTY = 2.0
# These two are in standard deviations of the actions. The first is the noise of exploration.
_NOISE = 0.25
# This is the distance from the actor's action to each of the parabola's outer points.
_WIDTH = 0.15
# The method has converged once its predicted gain is below this share of the return.
_GAIN_TOLERANCE = 5e-5


def suits_an_actor(problem: Problem) -> bool:
    rows = problem.action_rows
    few = rows.size == 1 or (rows.integer and not searches(problem))
    return few and are_amounts(rows) and problem.horizon is None


class ActorCritic(Method):
    name = "actor-critic"

    def applies(self, job: Job) -> bool:
        problem = job.problem
        if isinstance(problem.model, LearnedModel):
            improves = defaults.effort(problem).rounds > 1 and not searches(problem)
            return (
                improves
                and are_amounts(problem.action_rows)
                and not (job.log and problem.model.noisy)
            )
        return suits_an_actor(problem)

    def propose(self, turn: Turn) -> Proposal:
        policy = turn.start
        done = _STEPS * (turn.number - 1)
        gains = []
        for step in range(done, done + _STEPS):
            progress.advance(1 / _STEPS)
            noisy = Exploring(policy.problem, policy.decide, turn.rng, _NOISE)
            count = turn.plan.improvement_states
            count = count if count == turn.plan.n_constraints else min(count, _MAX_STATES)
            states = visited_states(policy.problem, noisy, turn.effort * count, turn.rng)
            peak = (
                policy.peak if isinstance(policy, Actor) else _imitation(policy, states, turn.rng)
            )
            features = min(turn.plan.improvement_features, _MAX_CRITIC_FEATURES)
            basis = least_squares_basis(
                policy.problem, states, features, _CRITIC_BANDWIDTHS, turn.rng
            )
            step_size = 1.0 if step < _FULL_STEPS else 0.8 / (step - _FULL_STEPS + 2) ** 0.75
            policy, gain = _newton_step(peak, basis, states, noisy.scale, step_size)
            gains.append(gain)
        assert isinstance(policy, Actor)
        # Near the optimum a predicted gain is the critic's noise, of which averaging leaves a part.
        left = np.median(gains) / max(done + _STEPS - _FULL_STEPS, 1)
        return Candidate(
            policy, None, Measures(n_features=basis.size - 1), bool(left < _GAIN_TOLERANCE)
        )


def _imitation(policy: Policy, states: Array, rng: np.random.Generator) -> Peak:
    """Draw features that suit these states, and fit them to the policy."""
    # Whole units put kinks in the best action, which take more features to follow.
    count = _ACTOR_FEATURES * (2 if policy.problem.states_repeat else 1)
    basis = least_squares_basis(policy.problem, states, count, _ACTOR_BANDWIDTHS, rng)
    # The linear part sees coordinates of unit size, and so the frequencies shrink to match.
    coordinates = Coordinates.standardised(policy.problem, states)
    parameters = basis.parameters
    frequencies = parameters[:, 1:].T / np.sqrt(coordinates.size)
    peak = Peak(coordinates, parameters[:, 0].copy(), frequencies.copy(), np.empty(0))
    return replace(
        peak, weights=ridge(peak.matrix(states), policy.decide(states), _penalties(peak))
    )


def _newton_step(
    peak: Peak, basis: Basis, states: Array, scale: Array, step_size: float
) -> tuple[Actor, float]:
    """Return the moved actor, and the gain that a full step predicts, as a share of the return."""
    problem = basis.problem
    matrix = peak.matrix(states)
    wanted = matrix @ peak.weights
    actions = nearest_actions(problem, states, wanted)
    critic = PolicyEvaluator(basis, states).temporal_difference(actions)
    bellman = Bellman(problem, critic)
    own = bellman.of(states, actions)
    moves = []
    curvatures = []
    gain = 0.0
    offsets = np.diag(np.maximum(_WIDTH * scale, problem.action_rows.integer))
    for entry, offset in enumerate(offsets):
        sides = [nearest_actions(problem, states, actions + sign * offset) for sign in (-1, 1)]
        points = [each[:, entry] for each in (sides[0], actions, sides[1])]
        scores = bellman.of(states, sides[0]), own, bellman.of(states, sides[1])
        slopes, bends, typical = _parabolas(points, scores, wanted[:, entry], scale[entry])
        roots = np.sqrt(bends)
        gradient = slopes @ matrix / len(matrix)
        moves.append(ridge(matrix * roots[:, None], slopes / roots, _penalties(peak)))
        curvatures.append(typical / 2)
        gain += typical * (gradient @ moves[-1]) / 2
    peak = replace(peak, weights=peak.weights + step_size * np.column_stack(moves))
    resolution = 2.0 ** np.floor(np.log2(scale / 4096))
    share = gain * problem.effective_horizon / (np.abs(own).mean() or 1.0)
    return Actor(peak, critic, np.array(curvatures), resolution), float(share)


def _parabolas(
    points: Sequence[Array], scores: Sequence[Array], wanted: Array, scale: float
) -> tuple[Array, Array, float]:
    """Each state's slope at `wanted` and its curvature, in units of the typical curvature."""
    (low, middle, high), (below, own, above) = points, scores
    left = middle - low
    right = high - middle
    both = (left > 0) & (right > 0)
    either = high > low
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


def _penalties(peak: Peak) -> list[float]:
    count = len(peak.phases)
    return [1e-6] * (peak.coordinates.size + 1) + [_CURVE_PENALTY / count] * count
