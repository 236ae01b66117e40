"""The plan that the paper's algorithms follow, and the steps that they are made of."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.defaults import MAX_FEATURES, require_memory
from falp.agents.core.fit import Distribution, Fit, Plan
from falp.agents.core.streams import Draw
from falp.agents.core.training import Algorithm, Job
from falp.agents.core.transitions import Transitions, joined
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import (
    Features,
    Fourier,
    Stump,
)
from falp.agents.features.recipe import redrawn_entries, suited_family
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.program import ApproximateLP, Guidance, WholeLP
from falp.agents.lp.row_generation import HELD_BYTES
from falp.agents.policies.bellman import backup
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.pairs import draw_transitions, transitions_at
from falp.agents.simulation.states import Exploring, draw_states, visited_states
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem, random_actions
from falp.utils import notices

# Noise on an action is measured in standard deviations of the policy's own actions. A baseline's
# paths get this much, so that they reach where a better policy might go.
_EXPLORATION = 0.8
# Each visited state gets rows for the policy's action, a near one and a far one.
_OFFSETS = (0.0, 0.5, 3.0)
# The noise is at least this share of the action's range, since a baseline may hardly vary at all.
_LEAST_SCALE = 1 / 50
# Later features are at most this many times finer than the first sample's scale.
_MOST_ZOOM = 20
# Cross-validation tries these bandwidths, each in an LP of this many features and rows.
CANDIDATES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_TRIAL_FEATURES = 50
_TRIAL_ROWS = 10_000

LP = TypeVar("LP", bound=ApproximateLP)


@saved("paper-plan")
@dataclass(frozen=True, kw_only=True)
class PaperPlan(Plan):
    """The sizes and choices of one fit, after the defaults have been filled in.

    Attributes:
        features: The family that features are drawn from, unless `ridges` leads to soft hinges.
        batch_size: The features that an iteration adds, or 0 for a fixed list, which cannot grow.
        default_bandwidth: Whether falp chooses the bandwidth, and raises it as the basis grows.
        ridges: Whether falp chooses the features, along the rewards' gradients where it can.
        relevance: The state-relevance distribution.
        constraints: The distribution of the sampled states.
        joint: Whether one LP covers all dates.
        visit_rows: The rows that each iteration adds where the best policy goes.
        head_start: The features that the first batch has beyond `batch_size`.
        spare_iterations: How many of the last `iterations` are made only while they pay.
        keeps_best: Whether the agent acts by its best iterate on validation paths.
        smoothed: Whether a fixed sample's rows may be violated at a price, date by date.
        tunes_bandwidth: Whether the bandwidth is cross-validated before features are drawn.
    """

    features: Features = field(repr=False)
    batch_size: int
    default_bandwidth: bool
    ridges: bool
    relevance: Distribution
    constraints: Distribution
    joint: bool
    visit_rows: int = 0
    head_start: int = 0
    spare_iterations: int = 0
    keeps_best: bool = False
    smoothed: bool = field(default=False, repr=False)
    tunes_bandwidth: bool = False


class PaperAlgorithm(Algorithm[Greedy[LinearValue], Guidance]):
    """The steps that the three algorithms share. Each subclass's `propose` puts them in order."""

    plan: PaperPlan

    def __init__(
        self, job: Job, plan: PaperPlan, fit: Fit[Greedy[LinearValue], Guidance] | None
    ) -> None:
        if fit is not None and plan.tunes_bandwidth:
            plan = replace(plan, features=fit.policy.value.basis.features)
        super().__init__(fit, job.seed, plan, job.log)
        self.job = job
        self.problem = job.problem

    @property
    def last(self) -> Greedy[LinearValue] | None:
        """The last iteration's policy, whether or not it is the best."""
        return None if self.fit is None else self.fit.latest or self.fit.policy

    @cached_property
    def sample(self) -> Transitions:
        """The pairs at which the first LP has its constraints."""
        if self.job.transitions is not None:
            return self.job.transitions
        plan = self.plan
        count = math.ceil(plan.n_constraints * (defaults.FIRST_SHARE if plan.visit_rows else 1))
        baseline = self.job.baseline
        if baseline is None or plan.constraints or count >= self.problem.pair_count:
            return draw_transitions(self.problem, count, self.seed, plan.constraints)
        rng = self.job.rng(Draw.BASELINE)
        noisy = Exploring(
            self.problem, baseline.decide, rng, _EXPLORATION, least_scale=_LEAST_SCALE
        )
        visited = visited_states(self.problem, noisy, self.states_for(count // 2), rng)
        followed = self.rows_around(noisy, visited)
        both = joined(followed, draw_transitions(self.problem, count - count // 2, self.seed))
        # The rows are shuffled, since the relevance states are taken from the front.
        return both.part(rng.permutation(len(both)))

    @cached_property
    def action_limits(self) -> Array | None:
        """The range of continuous actions that the user's log has tried, if there is a log.

        Beyond it the learned model only extrapolates, and a lookahead would seek out its errors.
        """
        if self.job.log is None or self.problem.action_rows.integer:
            return None
        tried = self.job.log.actions
        return np.array([tried.min(axis=0), tried.max(axis=0)])

    def rows_around(self, noisy: Exploring, states: Array) -> Transitions:
        """Rows at these states, for a policy's action, a near one, a far one and a random one."""
        problem = self.problem
        actions = []
        # With dates, the LP tries every action at each state, so one row will do.
        if problem.horizon is None:
            own = noisy.behaviour(states)
            actions = [noisy.perturbed(states, own, offset) for offset in _OFFSETS]
        actions.append(random_actions(problem, states, noisy.rng))
        pairs = np.vstack([states] * len(actions)), np.vstack(actions)
        return transitions_at(problem, *pairs, noisy.rng)

    def states_for(self, rows: int) -> int:
        """How many states give about so many `rows_around`."""
        horizon = self.problem.horizon
        return max(rows, horizon) if horizon else math.ceil(rows / (len(_OFFSETS) + 1))

    def draw_relevance(self) -> Array:
        """States from the state-relevance distribution, by default those of the constraints."""
        states = self.sample.states
        distribution = self.plan.relevance
        if distribution is None:
            return states if self.problem.horizon else states[: defaults.RELEVANCE_STATES]
        count = min(len(states), defaults.RELEVANCE_STATES)
        rng = self.job.rng(Draw.RELEVANCE)
        return draw_states(self.problem, "relevance", distribution, count, rng)

    def state_lp(self, basis: Basis) -> ApproximateLP:
        """The LP with a Bellman row for each sampled pair."""
        if self.problem.horizon and not self.plan.joint:
            return BackwardLP(basis, self.sample, self.plan.solver, smoothed=self.plan.smoothed)
        return WholeLP(basis, self.sample, self.plan.solver, action_limits=self.action_limits)

    def guided(self, lp: LP) -> LP:
        """With rows that cap each value at the last iterate's, if there is one."""
        return lp if self.last is None else lp.with_guiding_rows(self.last.value)

    def draw_features(self, count: int) -> Basis:
        """The first `count` features, or all of a fixed list."""
        if self.plan.tunes_bandwidth:
            self.plan = replace(self.plan, features=_cross_validate(self.job, self.plan))
        problem, plan = self.problem, self.plan
        rng = self.job.rng(Draw.FEATURES)
        states = self.sample.states[: defaults.RELEVANCE_STATES]
        coordinates = Coordinates.suited(problem, states)
        if plan.ridges and isinstance(plan.features, Fourier) and not plan.joint:
            coordinates = coordinates.without(*redrawn_entries(problem, states, rng))
        family = self._suited(plan.features, count, coordinates, states, rng)
        basis = Basis.drawn(family, count if plan.batch_size else plan.n_features, coordinates, rng)
        basis.check(states[:256])
        return basis

    def add_features(self, basis: Basis, visited: Array | None = None) -> Basis:
        """One more batch, cut short if that lands exactly on the planned number."""
        if not (count := self.plan.batch_size):
            return basis
        if (missing := self.plan.n_features - (basis.size - 1)) > 0:
            count = min(count, missing)
        total = basis.size - 1 + count
        rng = self.job.rng(Draw.FEATURES, basis.size)
        refuse_oversize(self.problem, self.plan, total)
        family = self._suited(basis.features, total, basis.coordinates, visited, rng)
        return replace(basis, features=family).extended(count, rng)

    def _suited(
        self,
        family: Features,
        total: int,
        coordinates: Coordinates,
        states: Array | None,
        rng: np.random.Generator,
    ) -> Features:
        """The default family for `total` features, at the scale of these states if any are new."""
        if not (self.plan.default_bandwidth and isinstance(family, Fourier)):
            return family
        family = replace(family, bandwidths=defaults.bandwidths(self.problem, total))
        if states is None:
            return family
        first = self.sample.states[: defaults.RELEVANCE_STATES]
        wide, narrow = (coordinates(each).std(axis=0) + 1e-300 for each in (first, states))
        family = replace(family, scales=np.minimum(wide / narrow, _MOST_ZOOM))
        if not self.plan.ridges:
            return family
        dense = self.plan.visit_rows and not self.problem.estimated
        reach = defaults.VISITED_RIDGE_REACH if dense else defaults.RIDGE_REACH
        return suited_family(family, coordinates, states, reach, rng)


def refuse_oversize(problem: Problem, plan: PaperPlan, n_features: int) -> None:
    rows = plan.n_constraints
    columns = (n_features + 1) * (problem.dates if plan.joint else 1)
    if columns > MAX_FEATURES + 1:
        raise ValueError(
            f"The LP would have {columns:,} columns, and the limit is {MAX_FEATURES:,}. "
            f"Lower n_features{', or leave out joint=True' if plan.joint else ''}."
        )
    held = 2.5 * min(8 * rows * columns, HELD_BYTES)
    sample = 8 * rows * (5 * problem.state_rows.size + 16)
    require_memory(
        f"A fit with n_features={n_features:,} and n_constraints={rows:,}",
        held + sample + 150 * columns * min(rows, 8 * columns),
    )


def _cross_validate(job: Job, plan: PaperPlan) -> Features:
    """The candidate whose small LP has the best objective once held-out violations are charged.

    That is section 3.2's choice of a bandwidth.
    """
    problem, dates = job.problem, job.problem.dates
    half = min(plan.n_constraints // (2 * dates), max(_TRIAL_ROWS // dates, 400)) * dates
    if half < 10 * dates:
        raise ValueError(f'bandwidth="cv" needs n_constraints of at least {20 * dates}')
    sample = job.transitions or draw_transitions(problem, 2 * half, job.seed, plan.constraints)
    training, held_out = sample.part(slice(half)), sample.part(slice(half, 2 * half))
    coordinates = Coordinates.suited(problem, training.states)
    count = min(_TRIAL_FEATURES, half // (5 * dates))

    def held_out_objective(family: Features) -> float:
        basis = Basis.drawn(family, count, coordinates, job.rng(Draw.FEATURES))
        lp = (BackwardLP if problem.horizon else WholeLP)(basis, training, plan.solver)
        with notices.silenced():  # An unbounded trial fit only means a poor candidate.
            value = lp.solve(training.states).policy.value
        values = value(held_out.states)
        scores = backup(problem, value, held_out.states, held_out.actions)
        return values.mean() + problem.effective_horizon * np.maximum(scores - values, 0).mean()

    assert isinstance(plan.features, Fourier | Stump)
    families = [replace(plan.features, bandwidths=(bandwidth,)) for bandwidth in CANDIDATES]
    return min(families, key=held_out_objective)
