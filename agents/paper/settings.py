"""The settings of the paper's three agents, and what they come to on one problem."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from falp.agents import defaults
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.policy import SOLVED_BY_PART, priced_candidate
from falp.agents.defaults import MAX_FEATURES, require_discounting, require_memory
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import (
    CROSS_VALIDATE,
    FeatureChoice,
    Features,
    Fourier,
    OneHot,
    Stump,
    check_bandwidth,
    check_features,
    features_for,
    fixed_count,
)
from falp.agents.fit import Candidate, Distribution, Fit, Plan
from falp.agents.iterative import IterativeAgent
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.program import Guidance, WholeLP
from falp.agents.lp.row_generation import HELD_BYTES
from falp.agents.policies.bellman import backup
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.search import require_few_entries
from falp.agents.policies.values import LinearValue
from falp.agents.runtime.streams import Draw
from falp.agents.simulation.pairs import draw_transitions
from falp.agents.simulation.states import check_distribution
from falp.agents.storage.archive import saved
from falp.agents.training import Algorithm, Job
from falp.envs.core import Problem, checks, notices

CANDIDATES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_FEATURES = 50
_ROWS = 10_000


@saved("paper-plan")
@dataclass(frozen=True, kw_only=True)
class PaperPlan(Plan):
    features: Features
    batch_size: int  # 0 for a fixed list of features, which cannot grow
    default_bandwidth: bool  # if so, it widens as the basis grows
    ridges: bool  # whether frequencies follow the rewards' gradients, where those show any
    relevance: Distribution
    constraints: Distribution
    joint: bool
    visit_rows: int = 0  # that each later iteration adds, where the last policy goes
    head_start: int = 0  # features that the first batch has beyond `batch_size`
    keeps_best: bool = False  # whether it acts by its best iterate on validation paths
    tunes_bandwidth: bool = False  # by cross-validation, before the first features are drawn


@dataclass(eq=False, kw_only=True)
class PaperAgent(IterativeAgent[Greedy[LinearValue], Guidance, PaperPlan]):
    features: FeatureChoice = None
    bandwidth: Any = None
    relevance: Distribution = field(default=None, repr=False)
    constraints: Distribution = field(default=None, repr=False)
    joint: bool = False

    _method: ClassVar[Any]  # the subclass's `PaperAlgorithm`

    def __post_init__(self) -> None:
        super().__post_init__()
        self.features = check_features(self.features)
        self.bandwidth = check_bandwidth(self.bandwidth, self.features)
        self.relevance = check_distribution("relevance", self.relevance)
        self.constraints = check_distribution("constraints", self.constraints)
        self.joint = checks.flag("joint", self.joint)

    def _plan(self, job: Job) -> PaperPlan:
        problem, tuned = job.problem, self.bandwidth == CROSS_VALIDATE
        require_discounting(problem)
        if isinstance(problem.model, Coupled):
            return _coupled_plan(job, problem.model, self.solver)
        require_few_entries(problem)
        usual = self._usual_sizes(job)
        rows = self.n_constraints or usual.constraints
        rows = rows if job.transitions is None else len(job.transitions)
        count = self.n_features or min(
            defaults.feature_count(problem, rows, self.joint), usual.most_features
        )
        family = features_for(problem, self.features, (1.0,) if tuned else self.bandwidth, count)
        fixed = fixed_count(family, problem.model.initial_states(3, job.rng(Draw.SAMPLE)))
        # Ridge features are flexible enough to go badly wrong at states that the objective ignores.
        # So a user's own relevance distribution, which may be narrow, gets the paper's features.
        unset = self.bandwidth is None and self.features is None and self.relevance is None
        plan = PaperPlan(
            seed=job.seed,
            discount=problem.discount,
            iterations=self.iterations or 1,
            n_features=fixed or count,
            n_constraints=rows,
            solver=self.solver,
            features=family,
            batch_size=0 if fixed else math.ceil(count / usual.batches),
            default_bandwidth=self.bandwidth is None and self.features in (None, "fourier"),
            ridges=unset,
            relevance=self.relevance,
            constraints=self.constraints,
            joint=self.joint,
            tunes_bandwidth=tuned,
        )
        refuse_oversize(problem, plan, plan.n_features)
        return plan

    def _algorithm(
        self, job: Job, plan: PaperPlan, fit: Fit[Any, Any] | None
    ) -> Algorithm[Any, Any]:
        kind = Decomposed if isinstance(job.problem.model, Coupled) else self._method
        return kind(job, plan, fit)

    def _unused(self, job: Job, fit: Fit[Any, Any]) -> dict[str, str]:
        if isinstance(job.problem.model, Coupled):
            drawn = "n_features n_constraints features bandwidth relevance constraints batch_size"
            return dict.fromkeys(drawn.split(), SOLVED_BY_PART)
        unused = {}
        if job.problem.horizon is None:
            unused["joint"] = "the problem has no horizon"
        if job.transitions is not None:
            unused |= dict.fromkeys(["n_constraints", "constraints"], "env is a sample already")
        if isinstance(fit.policy.value, LinearValue) and not self._plan(job).batch_size:
            why = 'the features are a fixed list; features="fourier" draws random ones'
            unused |= dict.fromkeys(["n_features", "batch_size"], why)
        return unused

    def _hurried(self, problem: Problem) -> Self:
        tuned = self.bandwidth == CROSS_VALIDATE
        return replace(super()._hurried(problem), bandwidth=None if tuned else self.bandwidth)

    def _usual_sizes(self, job: Job) -> defaults.Sizes:
        return defaults.fixed_sample_sizes(job.problem)


class Decomposed(Algorithm[Any, Any]):
    """For a `Coupled` problem, the LP with a weight for each state of each part.

    It has all its rows, and prices solve it exactly, so no guidance could add to one iteration.
    """

    def __init__(self, job: Job, plan: PaperPlan, fit: Fit[Any, Any] | None) -> None:
        super().__init__(fit, job.seed, plan, job.log)
        self._problem, self._solver = job.problem, plan.solver

    def propose(self) -> Candidate[Any, Any] | None:
        return None if self.fit else priced_candidate(self._problem, self._solver)


def _coupled_plan(job: Job, model: Coupled, solver: str | None) -> PaperPlan:
    return PaperPlan(
        seed=job.seed,
        discount=job.problem.discount,
        iterations=1,
        n_features=len(model.stack.keys),
        n_constraints=int(np.isfinite(model.stack.rewards).sum()),
        solver=solver,
        features=OneHot(job.problem),
        batch_size=0,
        default_bandwidth=False,
        ridges=False,
        relevance="initial",
        constraints=None,
        joint=True,
    )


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


def cross_validate(job: Job, plan: PaperPlan) -> Features:
    """The candidate whose small LP has the best objective once held-out violations are charged.

    That is section 3.2's choice of a bandwidth.
    """
    problem, dates = job.problem, job.problem.dates
    half = min(plan.n_constraints // (2 * dates), max(_ROWS // dates, 400)) * dates
    if half < 10 * dates:
        raise ValueError(f'bandwidth="cv" needs n_constraints of at least {20 * dates}')
    sample = job.transitions or draw_transitions(problem, 2 * half, job.seed, plan.constraints)
    training, held_out = sample.part(slice(half)), sample.part(slice(half, 2 * half))
    coordinates = Coordinates.suited(problem, training.states)
    count = min(_FEATURES, half // (5 * dates))

    def held_out_objective(family: Features) -> float:
        basis = Basis.drawn(family, count, coordinates, job.rng(Draw.FEATURES))
        lp = (BackwardLP if problem.horizon else WholeLP)(basis, training, plan.solver)
        with notices.silenced():  # an unbounded trial fit only means a poor candidate
            value = lp.solve(training.states).policy.value
        values = value(held_out.states)
        scores = backup(problem, value, held_out.states, held_out.actions)
        return values.mean() + problem.effective_horizon * np.maximum(scores - values, 0).mean()

    assert isinstance(plan.features, Fourier | Stump)
    families = [replace(plan.features, bandwidths=(bandwidth,)) for bandwidth in CANDIDATES]
    return min(families, key=held_out_objective)
