"""FALP: the approximate linear program on random features (Pakiman et al., section 3).

The value function is a weighted sum of randomly drawn features. The weights minimise its mean
over the state-relevance distribution, subject to V(s) >= r(s, a) + discount * E V(s') at sampled
state-action pairs. The policy is greedy in that value function.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from falp.agents.agent import Fit
from falp.agents.backward_lp import BackwardLP
from falp.agents.bandwidth import cross_validate
from falp.agents.basis import Basis
from falp.agents.coordinates import Coordinates
from falp.agents.evaluation import stream
from falp.agents.feature_choice import (
    CROSS_VALIDATE,
    check_bandwidth,
    check_features,
    default_feature_count,
    features_for,
    fixed_count,
)
from falp.agents.iterative import IterativeAgent, Job
from falp.agents.limits import MAX_FEATURES, require_memory
from falp.agents.lp.rows import HELD_BYTES
from falp.agents.sampling import check_distribution, draw_states
from falp.agents.transitions import Transitions, default_count, draw_transitions
from falp.agents.whole_lp import Solved, WholeLP
from falp.envs import checks
from falp.envs.checks import Array

RELEVANCE_STATES = 50_000
_FEATURES, _RELEVANCE = 1, 2


@dataclass(eq=False)
class Guidance:
    """What one LP passes to the next."""

    tight: list[Array]
    guided_states: Array
    guiding_duals: Array


@dataclass(eq=False, kw_only=True)
class FALP(IterativeAgent):
    """The paper's sampled LP. Every default suits the problem's size.

    Args:
        n_features: Random features to draw.
        features: "fourier", "relu", "stump", "one-hot", a `Features` object, or a function from
            states to rows of features. The default is one-hot for small finite problems and
            Fourier otherwise.
        n_constraints: State-action pairs to sample, over all dates.
        bandwidth: The features' scale, in standard deviations of the sampled states: a number,
            several to mix, or "cv" to cross-validate.
        relevance: The state-relevance distribution: "uniform", "initial", a policy whose visits
            to follow, or a function `(count, rng) -> states`. The default is the sampled states.
        constraints: The distribution of the sampled states, in the same forms. The default is
            uniform or, with a horizon, simulated paths.
        joint: With a horizon, solve all dates in one LP. It suits few features only.
        solver: Any CVXPY solver's name. The default is PIQP, then Clarabel if that fails.
        discount: Replaces the problem's discount, and is required if it has none.
        seed: Equal seeds give equal fits; None draws a fresh one.

    `partial_fit` adds a sixth more features and solves again.
    """

    features: Any = None
    bandwidth: Any = None
    relevance: Any = field(default=None, repr=False)
    constraints: Any = field(default=None, repr=False)
    joint: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.features = check_features(self.features)
        self.bandwidth = check_bandwidth(self.bandwidth, self.features)
        self.relevance = check_distribution("relevance", self.relevance)
        self.constraints = check_distribution("constraints", self.constraints)
        self.joint = checks.flag("joint", self.joint)

    def _iterate(self, job: Job, previous: Fit | None) -> tuple[Any, Any, dict[str, Any]]:
        basis = self._grown_basis(job, previous, self._feature_count(job))
        return self._outcome(self._lp(job, basis).solve(self._relevance_states(job)))

    def _planned_iterations(self, job: Job) -> int:
        self._refuse_oversize(job, self._feature_count(job))
        return self.iterations or 1

    def _feature_count(self, job: Job) -> int:
        return self._fixed_count(job) or self.n_features or self._default_feature_count(job)

    def _default_feature_count(self, job: Job) -> int:
        count = default_feature_count(job.model)
        if self.joint and job.model.horizon:
            count = max(count // job.model.horizon, 10)
        # A small sample cannot pin down many weights.
        return max(min(count, self._constraint_count(job) // (job.model.horizon or 10) // 6), 2)

    def _batch_size(self, job: Job) -> int:
        return -(-self._feature_count(job) // (5 if job.model.horizon else 6))

    def _fixed_count(self, job: Job) -> int | None:
        bandwidths = (1.0,) if self.bandwidth == CROSS_VALIDATE else self.bandwidth
        features = features_for(job.model, self.features, bandwidths)
        return fixed_count(features, job.model.initial_states(3, stream("fit", 0)))

    def _constraint_count(self, job: Job) -> int:
        if job.transitions is not None:
            return len(job.transitions)
        return self.n_constraints or default_count(job.model)

    def _refuse_oversize(self, job: Job, count: int) -> None:
        model, rows = job.model, self._constraint_count(job)
        columns = (count + 1) * ((model.horizon or 1) if self.joint else 1)
        if columns > MAX_FEATURES + 1:
            raise ValueError(
                f"The LP would have {columns:,} columns, and the limit is {MAX_FEATURES:,}. "
                f"Lower n_features{', or leave out joint=True' if self.joint else ''}."
            )
        held = 2.5 * min(8 * rows * columns, HELD_BYTES)
        sample = 8 * rows * (5 * model.state_rows.size + 16)
        require_memory(
            f"A fit with n_features={count:,} and n_constraints={rows:,}",
            held + sample + 150 * columns * min(rows, 8 * columns),
        )

    def _sample(self, job: Job) -> Transitions:
        if job.transitions is None:
            job.transitions = draw_transitions(
                job.model, self.n_constraints, job.seed, self.constraints
            )
        return job.transitions

    def _relevance_states(self, job: Job) -> Array:
        states = self._sample(job).states
        if self.relevance is None:
            return states if job.model.horizon else states[:RELEVANCE_STATES]
        if "relevance" not in job.shared:
            rng, count = stream("fit", job.seed, _RELEVANCE), min(len(states), RELEVANCE_STATES)
            job.shared["relevance"] = draw_states(
                job.model, "relevance", self.relevance, count, rng
            )
        return job.shared["relevance"]

    def _grown_basis(self, job: Job, previous: Fit | None, first_count: int) -> Basis:
        """A first basis of `first_count` features, or the previous one with a batch added."""
        if previous is None:
            return self._first_basis(job, first_count)
        basis = previous.policy.value.basis
        if self._fixed_count(job):
            return basis
        count, missing = self._batch_size(job), self._feature_count(job) - (basis.size - 1)
        count = min(count, missing) if missing > 0 else count
        total = basis.size - 1 + count
        self._refuse_oversize(job, total)
        if self.bandwidth is None and self.features in (None, "fourier"):
            basis = replace(basis, features=features_for(job.model, "fourier", None, total))
        return basis.extended(count, stream("fit", job.seed, _FEATURES, basis.size))

    def _first_basis(self, job: Job, count: int) -> Basis:
        sample, bandwidths = self._sample(job), self.bandwidth
        states = sample.states[:RELEVANCE_STATES]
        coordinates = Coordinates.suited(job.model, states)

        def draw(bandwidths: tuple[float, ...] | None, count: int) -> Basis:
            features = features_for(job.model, self.features, bandwidths, count)
            return Basis.drawn(features, count, coordinates, stream("fit", job.seed, _FEATURES))

        if bandwidths == CROSS_VALIDATE:
            bandwidths = cross_validate(draw, sample, self.solver)
        basis = draw(bandwidths, self._fixed_count(job) or count)
        basis.check(states[:256])
        return basis

    def _lp(self, job: Job, basis: Basis) -> WholeLP | BackwardLP:
        kind = BackwardLP if job.model.horizon and not self.joint else WholeLP
        return kind(basis, self._sample(job), self.solver)

    @staticmethod
    def _outcome(solved: Solved) -> tuple[Any, Any, dict[str, Any]]:
        value: Any = solved.policy.value
        guidance = Guidance(solved.tight, solved.guided_states, solved.guiding_duals)
        return solved.policy, guidance, solved.fields | {"n_features": value.basis.size - 1}
