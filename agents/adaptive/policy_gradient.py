"""Natural policy gradient by finite differences, on twin paths with common noise.

Each step tries a slightly larger and a slightly smaller action at many visited states, regresses
the gain on the features, and moves the policy that way. The step length grows while successive
steps agree and shrinks when they do not, and the later steps are averaged.
"""

from dataclasses import dataclass, replace

import numpy as np

from falp.agents.adaptive.alignment import draw_basis
from falp.agents.adaptive.stage import Proposal, Situation, Stage, StepSize
from falp.agents.adaptive.twin_paths import paired_gains
from falp.agents.common import progress
from falp.agents.common.protocols import Policy, ValuePolicy
from falp.agents.features.coordinates import Coordinates
from falp.agents.lp.row_generation import orthonormaliser
from falp.agents.policies.actor import Actor, Peak, nearest_actions
from falp.agents.policies.candidates import candidate_actions
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue, zero_value
from falp.agents.sampling.states import discounted_visits, visited_states
from falp.envs.core.checks import Array

_STEPS = 12
_MIXING_STEPS = 5
_FEATURES = 64
_BANDWIDTHS = (0.5, 1.0, 2.0)
_CURVE_PENALTY = 2.0
_LARGEST_RADIUS, _SMALLEST_RADIUS = 0.2, 1e-6


@dataclass(frozen=True)
class PolicyGradient(Stage):
    name = "policy gradient"
    tolerance = 2.0  # a later round has seen more data

    share: float  # of the plan's rollout steps
    once_ahead: bool = False  # run only once an actor has beaten the LPs

    def suits(self, best: ValuePolicy | None) -> bool:
        return isinstance(best, Actor) or not self.once_ahead

    def propose(self, now: Situation) -> Proposal:
        model, search = now.job.model, now.search
        start: Policy = now.best or Greedy(model, zero_value, candidate_actions(model))
        if search is not None and isinstance(search.latest, Actor):
            start = search.latest
        budget = self.share * now.plan.rollout_steps
        run = _Ascent(start, search.step_size if search else StepSize(), budget, now.rng)
        trail = []
        for _ in range(_STEPS):
            trail.append(run.step())
            progress.advance(1 / _STEPS)
        actor = run.actor(np.mean(trail[_STEPS // 3 :], axis=0))
        return Proposal(actor, {}, StepSize(run.radius, run.pair_steps))


class _Ascent:
    def __init__(
        self, policy: Policy, size: StepSize, budget: float, rng: np.random.Generator
    ) -> None:
        self.model, self.budget, self.rng = policy.model, budget / _STEPS, rng
        self.radius, self.pair_steps = size.radius, size.pair_steps
        self.span = self.model.action_rows.high - self.model.action_rows.low
        self.spread = np.zeros_like(self.span)  # of the policy's actions
        count = int(np.clip(self._pair_count(), 4000 if self.model.batched else 1000, 20_000))
        self.states = visited_states(
            self.model, lambda s: self._jitter(s, policy.decide(s)), count, rng
        )
        self._imitate(policy)
        self.last_direction: Array | None = None
        self.usual_length = 0.0

    def _imitate(self, policy: Policy) -> None:
        """Draw features that suit the visited states, and fit them to the policy."""
        coordinates = Coordinates.standardised(self.model, self.states)
        size = coordinates.size
        frequencies = self.rng.normal(size=(size, _FEATURES))
        frequencies *= self.rng.choice(_BANDWIDTHS, _FEATURES)
        phases = self.rng.uniform(-np.pi, np.pi, _FEATURES)
        self.peak = Peak(coordinates, phases, frequencies / np.sqrt(size), np.empty(0))
        matrix = self.peak.matrix(self.states)
        self.gram = matrix.T @ matrix / len(matrix)
        # The linear part moves freely, and the curved part only on lasting evidence.
        penalty = np.diag([1e-3] * (size + 1) + [_CURVE_PENALTY] * _FEATURES)
        self.preconditioner = np.linalg.inv(self.gram + penalty)
        rows = self.model.action_rows
        wanted = (
            policy.peak(self.states) if isinstance(policy, Actor) else policy.decide(self.states)
        )
        # Far beyond a limit no trial action differs, so the policy could never come back.
        wanted = np.clip(wanted, rows.low - self.span, rows.high + self.span)
        shrinkage = 1e-3 if isinstance(policy, Actor) else 1.0
        weights = np.linalg.solve(self.gram + shrinkage * penalty, matrix.T @ wanted / len(matrix))
        self.peak = replace(self.peak, weights=weights)

    def step(self) -> Array:
        self._refresh_states()
        width = self._trial_width()
        signs = self.rng.choice([-1.0, 1.0], (len(self.states), len(width)))
        peaks = self.peak(self.states)
        first, second = (
            nearest_actions(self.model, self.states, peaks + s * width) for s in (signs, -signs)
        )
        differ = (first != second).any(axis=1)
        if not differ.any():
            self.radius = min(2 * self.radius, _LARGEST_RADIUS)
            return self.peak.weights
        states = self.states[differ]
        gains, steps = paired_gains(
            self.model, self._decide, states, first[differ], second[differ], self.rng
        )
        self.pair_steps = (self.pair_steps + steps / len(self.states)) / 2
        slopes = gains[:, None] * signs[differ] / len(self.states) / (width / self.span).mean()
        direction = self.preconditioner @ (self.peak.matrix(states).T @ slopes)
        length = np.sqrt(np.sum(direction * (self.gram @ direction)))
        if length > 0:
            self._adapt_radius(direction / length)
            # Dividing by each step's own length would mute the rare, costly events.
            usual = np.sqrt(0.8 * (self.usual_length or length) ** 2 + 0.2 * length**2)
            self.usual_length = max(usual, length / 2)
            move = self.radius * self.span * direction / self.usual_length
            self.peak = replace(self.peak, weights=self.peak.weights + move)
        return self.peak.weights

    def _adapt_radius(self, direction: Array) -> None:
        if self.last_direction is not None:
            agreement = np.sum(direction * (self.gram @ self.last_direction))
            radius = self.radius * np.exp(np.clip(agreement - 0.1, -0.5, 0.3))
            least = max(0.03 * (self.spread / self.span).mean(), _SMALLEST_RADIUS)
            self.radius = float(min(max(radius, least), _LARGEST_RADIUS))
        self.last_direction = direction

    def _refresh_states(self) -> None:
        """Let the population of states follow the changed policy for a few steps."""
        model, rng, count = self.model, self.rng, self._pair_count()
        states = rng.choice(self.states, count, replace=count > len(self.states))

        def behaviour(states: Array) -> Array:
            actions = self._decide(states)
            self.spread = actions.std(axis=0)
            return self._jitter(states, actions)

        for step in discounted_visits(model, behaviour, states, _MIXING_STEPS, rng):
            self.states = step.successors

    def _pair_count(self) -> int:
        return max(int(self.budget / (self.pair_steps + _MIXING_STEPS)), 32)

    def _decide(self, states: Array) -> Array:
        return nearest_actions(self.model, states, self.peak(states))

    def _jitter(self, states: Array, actions: Array) -> Array:
        scale = self.radius * self.span + 0.2 * self.spread
        return nearest_actions(
            self.model, states, actions + scale * self.rng.normal(size=actions.shape)
        )

    def _trial_width(self) -> Array:
        width = np.maximum(self.radius * self.span, 0.25 * self.spread)
        return np.maximum(width, 0.5) if self.model.action_rows.integer else width

    def actor(self, weights: Array) -> Actor:
        self.peak = replace(self.peak, weights=weights)
        resolution = 2.0 ** np.floor(np.log2(np.maximum(self._trial_width(), 1e-30) / 1000))
        return Actor(self.peak, self._evaluate(), self._curvature(), resolution)

    def _evaluate(self) -> LinearValue:
        """The policy's value function, by least-squares temporal differences."""
        model, count = self.model, 8000 if self.model.batched else 1000
        states = visited_states(model, lambda s: self._jitter(s, self._decide(s)), count, self.rng)
        coordinates = Coordinates.standardised(model, states).isotropic()
        basis = draw_basis(coordinates, 100, (0.3, 1.0), self.rng)
        actions, matrix = self._decide(states), basis.matrix(states)
        transform = orthonormaliser(matrix, 1e-4)
        tests = (matrix @ transform).T / len(states)
        system = tests @ basis.bellman_rows(states, actions) @ transform
        target = tests @ model.expected_rewards(states, actions)
        return LinearValue(basis, (transform @ np.linalg.lstsq(system, target)[0])[None])

    def _curvature(self) -> Array:
        """The mean loss from a wrong action, divided by the squared error."""
        states = self.states[:2000]
        best, curvature = self._decide(states), []
        for offset in np.diag(4 * self._trial_width()):
            other = nearest_actions(
                self.model, states, best + offset * self.rng.choice([-1, 1], best.shape)
            )
            losses, _ = paired_gains(self.model, self._decide, states, best, other, self.rng)
            squares = np.sum((other - best) ** 2) or 1.0
            curvature.append(max(losses.sum(), 0.01 * np.abs(losses).sum(), 1e-6) / squares)
        return np.array(curvature)
