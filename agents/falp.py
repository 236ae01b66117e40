"""FALP: the approximate linear program on random features (Pakiman et al., section 3).

The value function is V(s) = w_0 + sum_i w_i phi_i(s), where the features phi_i are drawn at random.
The weights w minimise the mean of V over the state-relevance distribution, subject to

    V(s) >= r(s, a) + discount * E V(s')

at sampled pairs of a state s and an action a. There r is the mean reward and s' the next state.
The policy is greedy: it takes the action for which the right side is highest.

The paper is Pakiman, Nadarajah, Soheili and Lin, "Self-guided Approximate Linear Programs" (2021).
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.defaults import require_discounting
from falp.agents.core.fit import Candidate, Distribution, Fit
from falp.agents.core.iterative import IterativeAgent
from falp.agents.core.streams import Draw
from falp.agents.core.training import CONVERGED, Algorithm, Job
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.policy import SOLVED_BY_PART, priced_candidate
from falp.agents.features.families import (
    CROSS_VALIDATE,
    FeatureChoice,
    OneHot,
    check_bandwidth,
    check_features,
    features_for,
    fixed_count,
)
from falp.agents.lp.algorithm import PaperAlgorithm, PaperPlan, refuse_oversize
from falp.agents.lp.program import Guidance, LPCandidate
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.search import require_few_entries
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.states import check_distribution
from falp.agents.storage.archive import saved
from falp.envs.core import Problem
from falp.utils import checks


class Plain(PaperAlgorithm):
    def propose(self) -> LPCandidate:
        """The paper makes one iteration. Each further one adds features."""
        if self.last is None:
            basis = self.draw_features(self.plan.n_features)
        else:
            basis = self.add_features(self.last.value.basis)
        return self.state_lp(basis).solve(self.draw_relevance())


@saved("falp")
@dataclass(eq=False, kw_only=True)
class FALP(IterativeAgent[Greedy[LinearValue], Guidance, PaperPlan]):
    """The paper's sampled LP. Every default suits the problem's size, and `plan` shows them.

    Args:
        paper: Use the paper's own method and sizes, with cosines that vary in all directions
            alike. No other argument selects a method.
        n_features: Random features to draw.
        features: "fourier", "relu", "stump", "one-hot", a `Features` object, or a function from
            states to rows of features. The default is one-hot for small finite problems and
            Fourier otherwise.
        n_constraints: State-action pairs to sample, over all dates.
        bandwidth: The features' scale, in standard deviations of the sampled states: a number,
            several to mix, or "cv" to cross-validate. The features are then cosines or stumps.
        relevance: The state-relevance distribution: "uniform", "initial", a policy whose visits
            to follow, or a function `(count, rng) -> states`. The default is the sampled states.
        constraints: The distribution of the sampled states, in the same forms. The default is
            uniform or, with a horizon, simulated paths.
        joint: With a horizon, solve all dates in one LP. It suits few features only.
        solver: Any CVXPY solver's name. Every LP then goes to it whole. By default PIQP gets the
            LPs, after falp's own interior-point method has settled most rows of a smoothed one.
        discount: Replaces the problem's discount, and is required if it has none.
        seed: Equal seeds give equal fits; None draws a fresh one.
        iterations: The default is one. Each further one, like `partial_fit`, adds a sixth more
            features and solves again.
        time_limit: Stop within a few seconds of this many, with the best policy so far.
        min_improvement: Stop when the validation return gains less than this share.
        target_gap: Stop when the validation return is within this share of the bound.

    Raises:
        ValueError: If an argument is out of range.

    Examples:
        >>> env = gym.make("PerishableInventory-v0")
        >>> agent = falp.FALP(n_constraints=5000).fit(env)
        >>> agent.plan.n_features, bool(agent.act([2, 3, 3]) > agent.act([7, 7, 7]))
        (83, True)
    """

    paper: bool = False
    features: FeatureChoice = None
    bandwidth: Any = None
    relevance: Distribution = field(default=None, repr=False)
    constraints: Distribution = field(default=None, repr=False)
    joint: bool = False

    # This is the `PaperAlgorithm` that the agent runs.
    _method: ClassVar[Any] = Plain

    def __post_init__(self) -> None:
        super().__post_init__()
        self.paper = checks.flag("paper", self.paper)
        self.features = check_features(self.features)
        self.bandwidth = check_bandwidth(self.bandwidth, self.features)
        self.relevance = check_distribution("relevance", self.relevance)
        self.constraints = check_distribution("constraints", self.constraints)
        self.joint = checks.flag("joint", self.joint)

    def _plan(self, job: Job) -> PaperPlan:
        problem = job.problem
        tuned = self.bandwidth == CROSS_VALIDATE
        require_discounting(problem)
        if isinstance(problem.model, Coupled):
            return _coupled_plan(job, problem.model, self.solver)
        require_few_entries(problem)
        usual = self._usual_sizes(job)
        rows = self.n_constraints or usual.constraints
        rows = rows if job.transitions is None else len(job.transitions)
        count = self.n_features or min(
            defaults.feature_count(problem, rows, self.joint, self.paper), usual.most_features
        )
        features = "fourier" if self.paper and self.features is None else self.features
        family = features_for(problem, features, (1.0,) if tuned else self.bandwidth, count)
        fixed = fixed_count(family, problem.model.initial_states(3, job.rng(Draw.SAMPLE)))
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
            ridges=features is None and self.bandwidth is None,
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

    def _advice(self) -> list[str]:
        poor = "The paper's own method is often poor beyond its instances: drop paper=True."
        return [poor] if self.paper else []

    def _hurried(self, problem: Problem) -> Self:
        tuned = self.bandwidth == CROSS_VALIDATE
        return replace(super()._hurried(problem), bandwidth=None if tuned else self.bandwidth)

    def _goes_beyond_paper(self, job: Job) -> bool:
        """Whether a guided agent may use its defaults for simulating each iterate's policy."""
        if self.paper or job.transitions is not None:
            return False
        complete = defaults.takes_all_pairs(job.problem) and self.n_constraints is None
        return defaults.effort(job.problem).simulates_cheaply and not complete

    def _usual_sizes(self, job: Job) -> defaults.Sizes:
        return defaults.fixed_sample_sizes(job.problem, self.paper)


class Decomposed(Algorithm[Any, Any]):
    """For a `Coupled` problem, the LP with a weight for each state of each part.

    It has all its rows, and prices solve it exactly, so no guidance could add to one iteration.
    """

    spent_reason = CONVERGED

    def __init__(self, job: Job, plan: PaperPlan, fit: Fit[Any, Any] | None) -> None:
        super().__init__(fit, job.seed, plan, job.log)
        self._problem = job.problem
        self._solver = plan.solver

    def propose(self) -> Candidate[Any, Any] | None:
        if self.fit:
            return None
        # With no state at all, `partial_fit` would start afresh and find the same prices again.
        candidate: Candidate[Any, Any] = priced_candidate(self._problem, self._solver)
        return replace(candidate, state=())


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
