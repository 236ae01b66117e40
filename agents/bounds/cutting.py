"""A value function fitted for the sake of its bound, by cutting planes.

The LP has hard constraints and minimises the value at the start. As in self-guided FALP, it has
rows where the policy goes as well as uniform ones. Each round searches the whole reachable set for
violated constraints, and adds them.

A constraint is V(s) >= r(s, a) + discount * E V(s'). Adding the violated ones in rounds is the
method of Kelley, "The Cutting-Plane Method for Solving Convex Programs" (1960).
"""

from contextlib import suppress

import numpy as np

from falp.agents.bounds.violation import around, climb, points_of, promising, scattered, worst
from falp.agents.core import defaults
from falp.agents.core.fit import Behaviour
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import Fourier
from falp.agents.features.recipe import suited_family
from falp.agents.lp.row_generation import Rows, solve_tall
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.search import affordable_share
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.states import visited_states
from falp.envs.core import Array, Problem, within_limits
from falp.envs.core.actions import has_a_choice
from falp.utils import deadline, notices, progress
from falp.utils.numerics import orthonormaliser

# The first LP has this many uniform rows.
_POOL = 20_000
# Every round scans this many states near the policy's visits, and as many from everywhere.
_SCANNED = 3000
# Combinations of features whose singular value is below this share of the largest are dropped.
_CUTOFF = 1e-4
# The features' bandwidth is at least this.
_NARROWEST = 0.04
# A ridge feature's phase moves by one radian over this many standard deviations of the visits.
_REACH = 1.33
# The rounds stop at a violation of this share of a typical reward, which loosens the bound by as
# much.
VIOLATION_TOLERANCE = 0.0015
# Constraints within this many standard deviations of the visited states' mean have no margin.
_NEAR = 3.0
# The margin grows by this many typical rewards for each standard deviation beyond that.
_MARGIN = 0.1
# The margins may cost this share of the bound.
_MAX_MARGIN_COST = 0.05


def policy_visits(
    decide: Behaviour, problem: Problem, rng: np.random.Generator
) -> tuple[Array, Array]:
    """States that the policy visits, and its mean rewards there."""
    visited = visited_states(problem, decide, 2000 if problem.batched else 500, rng)
    return visited, problem.mean_rewards(visited, decide(visited))


class CuttingPlanes:
    """`typical_reward` is how far the policy's mean reward lies below the highest of any row.

    All tolerances are shares of that, so a constant in the rewards changes none of them.
    """

    def __init__(self, problem: Problem, decide: Behaviour, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        visited, earned = policy_visits(decide, problem, rng)
        size = problem.state_rows.size
        uniform = problem.model.sample_states(4000, rng)
        self.centre = visited.mean(axis=0)
        self.near = _NEAR
        self.spread = np.maximum(visited.std(axis=0), uniform.std(axis=0) / 15) + 1e-12
        count = int(np.clip(60 * size - 80, 100, 320))
        coordinates = Coordinates.suited(problem, uniform)
        narrow = max(defaults.bandwidths(problem, count)[0], _NARROWEST)
        plain = Fourier((narrow, 3 * narrow))
        spread = self.spread
        family = suited_family(plain, coordinates, uniform, _REACH, rng, spread)
        self.basis = Basis.drawn(family, count, coordinates, rng)
        self.objective = self.basis.matrix(problem.model.initial_states(1000, rng)).mean(axis=0)
        points = scattered(_POOL if problem.batched else _POOL // 4, size, rng)
        states = problem.model.states_at(points)
        actions = problem.action_rows.from_unit(
            scattered(len(points), problem.action_rows.size, rng)
        )
        allowed = problem.model.allowed(states, actions)
        self.points = points[allowed]
        self.rows, self.rewards = self._constraints(states[allowed], actions[allowed])
        self.transform = orthonormaliser(self.rows, _CUTOFF)
        self.tight = np.empty(0, dtype=int)
        self.visited = points_of(problem, visited, rng)
        # Off its own paths a policy may fail. The rounds then find such rows, more slowly.
        with suppress(ValueError), notices.silenced():
            self._add_visits(decide)
        self.trail: list[Array] = []
        self.mean_reward, highest = float(earned.mean()), max(self.rewards.max(), earned.max())
        self.typical_reward = float(highest - self.mean_reward or self.rewards.std())
        # The LP solves for the difference from the return of earning that highest reward for ever.
        self.origin = np.eye(self.basis.size)[0] * highest * problem.effective_horizon

    def refine(self, rounds: int, ceiling: float) -> LinearValue | None:
        """Cut until the violations are small, and return the best value function so far.

        Cuts only raise the bound. So once the LP's objective is above `ceiling`, there is none.
        """
        with suppress(deadline.OutOfTime):
            for _ in range(rounds):
                going_on = self._round(ceiling)
                if going_on is None:
                    return None
                progress.advance(1 / (rounds + 2))
                if not going_on or deadline.passed():
                    break
        if not self.trail:
            return None
        # Successive answers violate different constraints, so their mean may violate far less.
        candidates = [*self.trail, *(np.mean(self.trail[-count:], axis=0) for count in (2, 3))]
        return LinearValue(self.basis, min(candidates, key=self._known_bound)[None])

    def _round(self, ceiling: float) -> bool | None:
        """Solve, search and cut. It returns whether to go on, or None above the ceiling."""
        margins = self._margins(self.points)
        block = Rows.of(self.rows, self.rewards + margins - self.rows @ self.origin)
        solution = solve_tall(self.objective, [block], None, None, [self.tight], self.transform)
        self.tight, weights = solution.tight[0], self.origin + solution.weights
        price = solution.duals[0] @ margins
        if self.objective @ weights - price > ceiling:
            return None
        self.trail.append(weights)
        value = LinearValue(self.basis, weights[None])
        violation = self.cut(value, self._search(value))
        if price > _MAX_MARGIN_COST * abs(self.objective @ solution.weights):
            # The margins begin too close to the states that decide the bound.
            self.near *= 1.5
            return True
        return violation >= VIOLATION_TOLERANCE * self.typical_reward

    def cut(self, value: LinearValue, points: Array) -> float:
        """Add the constraints that `value` violates at these points, and return the worst."""
        # Climbers end in clusters, and near copies of a row would crowd out the others.
        points = points[np.unique(np.round(points * 256), axis=0, return_index=True)[1]]
        points = points[has_a_choice(self.problem, self.problem.model.states_at(points))]
        states = self.problem.model.states_at(points)
        rows, rewards = self._constraints(states, Bellman(self.problem, value).best_actions(states))
        violations = rewards - rows @ value.weights[0]
        new = violations + self._margins(points) > 0.1 * VIOLATION_TOLERANCE * self.typical_reward
        leading = np.argsort(-violations[new])[: 2 * self.basis.size]
        self.tight = np.append(self.tight, len(self.points) + leading)
        self._add(points[new], rows[new], rewards[new])
        return float(violations.max())

    @property
    def tight_points(self) -> Array:
        return self.points[self.tight]

    def _add_visits(self, decide: Behaviour) -> None:
        """Add rows where the policy goes, at and near its actions. A uniform sample has few."""
        problem, rng = self.problem, self.rng
        points = around(self.visited, len(self.points) // 4, rng)
        points = points[has_a_choice(problem, problem.model.states_at(points))]
        states = problem.model.states_at(points)
        own = decide(states)
        offsets = rng.choice([0.0, 0.3, 1.0], (len(own), 1)) * own.std(axis=0)
        actions = within_limits(
            problem, states, problem.action_rows.nearest(rng.normal(own, offsets))
        )
        self._add(points, *self._constraints(states, actions))

    def _add(self, points: Array, rows: Array, rewards: Array) -> None:
        self.points = np.vstack([self.points, points])
        self.rows, self.rewards = np.vstack([self.rows, rows]), np.append(self.rewards, rewards)

    def _search(self, value: LinearValue) -> Array:
        bellman = Bellman(self.problem, value)
        effort = affordable_share(self.problem)
        climbers = max(int(1.5 * self.basis.size * effort), 20)
        known = self.rng.permutation(self.tight_points)[:climbers]
        scanned = int(4000 * self.problem.state_rows.size * effort)
        starts = promising(bellman, known, scanned, climbers, self.rng)
        found = climb(bellman, starts, 4, self.rng)
        size = known.shape[1]
        count = int(_SCANNED * effort**0.5)
        scan = around(self.visited, count, self.rng), scattered(count, size, self.rng)
        return np.vstack([worst(found, len(found.points)).points, *scan])

    def _constraints(self, states: Array, actions: Array) -> tuple[Array, Array]:
        rewards = self.problem.mean_rewards(states, actions)
        return self.basis.bellman_rows(states, actions), rewards

    def _margins(self, points: Array) -> Array:
        # Far from where a good policy goes, slack costs the bound nothing, and it stops the LP
        # from touching constraints there that it would violate in between.
        offsets = (self.problem.model.states_at(points) - self.centre) / self.spread
        distances = np.sqrt(np.mean(offsets**2, axis=1))
        return _MARGIN * self.typical_reward * np.maximum(distances - self.near, 0.0)

    def _known_bound(self, weights: Array) -> float:
        violation = max((self.rewards - self.rows @ weights).max(), 0.0)
        return float(self.objective @ weights + self.problem.effective_horizon * violation)
