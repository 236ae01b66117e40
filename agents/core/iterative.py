"""What the four approximate-LP agents share: their settings, `fit` and `partial_fit`."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar, cast
from weakref import WeakKeyDictionary

from falp.agents.convex.policy import CutPolicy
from falp.agents.core.base import ValueAgent
from falp.agents.core.defaults import MAX_CONSTRAINTS, MAX_FEATURES
from falp.agents.core.fit import Candidate, Fit, Plan, Predictor, ValuePolicy
from falp.agents.core.policy_check import check_policy
from falp.agents.core.stopping_rules import (
    Callback,
    Iterations,
    MinImprovement,
    Rule,
    TargetGap,
    TimeLimit,
)
from falp.agents.core.streams import resolved_seed
from falp.agents.core.training import CONVERGED, Algorithm, Job, train
from falp.agents.core.transitions import Transitions, same_steps
from falp.agents.from_steps.estimation import learning_discount, problem_of_log
from falp.agents.from_steps.masks import SafeMasks
from falp.agents.from_steps.rounds import Rounds
from falp.agents.lp.solvers import check_solver
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.search import candidate_actions, searches
from falp.agents.policies.values import ZeroValue
from falp.agents.simulation.foreign import as_predictor
from falp.agents.simulation.stepping import Stepped, own_discount
from falp.envs.adapters.masks import observed_masks
from falp.envs.adapters.resolve import problem_of
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Array, Problem, SpaceRows
from falp.envs.core.identity import require_same_problem, require_same_spaces
from falp.utils import checks, deadline, notices, progress
from falp.utils.machine import own_threads
from falp.utils.numerics import SolverError
from falp.utils.progress import progress_bar

V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")
PlanT = TypeVar("PlanT", bound=Plan)

# If time runs out before the first candidate, a very small fit of these sizes stands in for it.
_HURRIED_SECONDS = 1.0
_HURRIED_FEATURES = 30
_HURRIED_ROWS = 3000
_HURRIED_ROWS_PER_DATE = 200
# These take a pass over the log to build, so each is kept for as long as its fit lives.
_SAFE_MASKS = WeakKeyDictionary[Fit[Any, Any], SafeMasks]()


@dataclass(eq=False, kw_only=True)
class IterativeAgent(ValueAgent[V, S], Generic[V, S, PlanT]):
    """A subclass says how its settings become a `Plan`, and which `Algorithm` follows it."""

    # If this is True, the agent acts by the user's baseline for as long as nothing has beaten it.
    keeps_baseline: ClassVar[bool] = False
    takes_convex_models: ClassVar[bool] = False

    n_features: int | None = None
    n_constraints: int | None = None
    solver: str | None = None
    discount: float | None = None
    seed: int | None = 0
    iterations: int | None = None
    time_limit: float | None = None
    min_improvement: float | None = None
    target_gap: float | None = None

    def __post_init__(self) -> None:
        self.n_features = checks.optional_whole("n_features", self.n_features, 1, MAX_FEATURES)
        self.n_constraints = checks.optional_whole(
            "n_constraints", self.n_constraints, 1, MAX_CONSTRAINTS
        )
        self.solver = check_solver(self.solver)
        self.seed = checks.optional_whole("seed", self.seed, 0)
        self.iterations = checks.optional_whole("iterations", self.iterations)
        for name in ("time_limit", "min_improvement", "target_gap"):
            if getattr(self, name) is not None:
                setattr(self, name, checks.number(name, getattr(self, name), 0))
        if self.discount is not None:
            self.discount = checks.number("discount", self.discount, 0, 1)

    @abstractmethod
    def _plan(self, job: Job) -> PlanT:
        """Resolve every default, and refuse what is too large."""

    @abstractmethod
    def _algorithm(self, job: Job, plan: PlanT, fit: Fit[V, S] | None) -> Algorithm[V, S]:
        """Return the algorithm that proposes policies, going on from `fit` if there is one."""

    @abstractmethod
    def _unused(self, job: Job, fit: Fit[V, S]) -> dict[str, str]:
        """The settings that could have no effect on this fit, each with the reason."""

    def _advice(self) -> list[str]:
        """What to tell the user about these settings, if the policy turns out to be poor."""
        return []

    @property
    def plan(self) -> PlanT | None:
        """What the settings came to in the last fit. Files of format version 1 hold none."""
        return cast(PlanT | None, self.fitted.plan)

    def fit(
        self,
        env: Any,
        callback: Callable[[Self], object] | None = None,
        *,
        steps: int | None = None,
        baseline: Any = None,
    ) -> Self:
        """Fit from scratch. `stop_reason` then tells why the fit ended.

        Ctrl-C or a solver's failure after the first iteration gives a warning, and the agent keeps
        its last complete iterate. A `PolicyWarning` says if there is evidence that the policy is
        poor.

        Args:
            env: An environment, a model, or `Transitions`, sampled or from your own log.
            steps: Learn from at most this many calls of `env.step`, and from no model. Each round
                of learning then counts as an iteration, though `iterations` limits the fit within
                one. `discount` defaults to the environment's or else to 0.99.
            callback: Called with the agent after each iteration. Returning False stops the fit.
            baseline: Your own rule: a function from a batch of observations to actions, or
                anything with `predict`. `AdaptiveFALP` starts from it, and acts by it unless it
                finds a better policy. The other agents sample states along its paths.

        Returns:
            The agent.

        Raises:
            ValueError: If there is neither a model nor `steps`, or memory would run out.
            SolverError: If the first LP cannot be solved.

        Examples:
            >>> agent = falp.SelfGuidedFALP(n_features=30, n_constraints=2000)
            >>> env = gym.make("PerishableInventory-v0")
            >>> agent.fit(env, callback=lambda agent: len(agent.history) < 2).stop_reason
            'callback'
        """
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of the agent; got {callback!r}")
        rule = None if baseline is None else as_predictor(baseline, "baseline")
        if steps is not None:
            return self._learn(env, steps, None, callback, rule)
        started = time.perf_counter()
        plan = self._plan(job := replace(self._job(env), rule=rule))
        algorithm = self._algorithm(job, plan, None)
        spent = time.perf_counter() - started
        self._train(algorithm, plan.iterations, partial(self._stand_in, job), callback, spent)
        notices.of_unused(
            {
                name: why
                for name, why in self._unused(job, self.fitted).items()
                if getattr(self, name, None)
            }
        )
        if self.stop_reason not in ("interrupted", Callback.name):
            out_of_time = self.stop_reason == TimeLimit.name
            check_policy(self.fitted, job, out_of_time, self._advice())
        return self

    def partial_fit(self, env: Any, *, steps: int | None = None) -> Self:
        """Make one more iteration, or the first if the agent is new.

        If no more can gain, a warning says so, and `stop_reason` is "converged".

        Args:
            env: The problem that the agent was fitted to.
            steps: Instead, learn from this many more calls of `env.step`, and all earlier ones.

        Returns:
            The agent.

        Raises:
            ValueError: If `env` is another problem.

        Examples:
            >>> agent = falp.SelfGuidedFALP(batch_size=10, n_constraints=2000)
            >>> env = gym.make("PerishableInventory-v0")
            >>> [agent.partial_fit(env).history[-1].n_features for _ in range(2)]
            [10, 20]
        """
        if steps is not None:
            return self._learn(env, steps, self._fit)
        job = self._continued_job(env)
        fit = self._fit if self._fit and self._fit.state is not None else None
        algorithm = self._algorithm(job, self._plan(job), fit)
        self._train(algorithm, 1, partial(self._stand_in, job), resumed=True)
        if self.stop_reason == CONVERGED:
            notices.warn("The fit has converged, so partial_fit leaves it as it is.", stacklevel=2)
        return self

    def _default_masks(self, states: Array) -> Array | None:
        fit = self.fitted
        problem = self.fitted.policy.problem
        if (masks := observed_masks(problem.state_rows, problem.action_rows, states)) is not None:
            return masks
        if fit.log is None or fit.log.action_masks is None or fit.log.action_masks.all():
            return None
        if fit not in _SAFE_MASKS:
            _SAFE_MASKS[fit] = SafeMasks(fit.log, problem)
        return _SAFE_MASKS[fit](states)

    def _job(self, env: Any) -> Job:
        seed = resolved_seed(self.seed)
        if not isinstance(env, Transitions):
            problem = problem_of(env, self.discount)
            if isinstance(problem.model, StagedModel) and not self.takes_convex_models:
                raise ValueError(
                    f"{type(self).__name__} cannot search the decisions of a ConvexModel. Use "
                    "falp.SDDP, which also proves a bound, or AdaptiveFALP."
                )
            return Job(problem, seed, target_gap=self.target_gap)
        if env.model is None:
            return Job(problem_of_log(env, self.discount, seed), seed, log=env)
        if self.discount not in (None, env.model.discount):
            raise ValueError(
                f"discount is {self.discount}, but the transitions were sampled with "
                f"{env.model.discount}; pass the same discount to sample_transitions"
            )
        return Job(problem_of(env.model), seed, env)

    def _continued_job(self, env: Any) -> Job:
        if self._fit is not None and (log := self._fit.log) is not None:
            if not (isinstance(env, Transitions) and same_steps(env, log)):
                raise ValueError(
                    "This agent learned from steps, so partial_fit needs steps= or the same log. "
                    "For a longer log or for a model, call fit."
                )
            return Job(self._fit.policy.problem, self._fit.seed, log=log)
        job = self._job(env)
        if self._fit is None:
            return job
        require_same_problem(
            self._fit.policy.problem, job.problem, "partial_fit's env", "call fit to start afresh"
        )
        return replace(job, problem=self._fit.policy.problem, seed=self._fit.seed)

    def _learn(
        self,
        env: Any,
        steps: int,
        fit: Fit[V, S] | None,
        callback: Callable[[Self], object] | None = None,
        rule: Predictor | None = None,
    ) -> Self:
        steps = checks.whole("steps", steps, 2)
        stated = own_discount(env) if self.discount is None else self.discount
        if self.target_gap is not None:
            raise ValueError("target_gap needs a bound, and so a model; leave it out with steps")
        # With no stated discount, what the user counts is an episode's total.
        stepped = Stepped(env, learning_discount(stated), steps, scoring=stated or 1.0)
        if fit is not None:
            problem, spaces = fit.policy.problem, (stepped.state_rows, stepped.action_rows)
            if fit.log is not None:  # Its model's space may be wider than the declared one.
                declared = SpaceRows(fit.log.observation_space, "observation", nested=True)
                problem = replace(problem, state_rows=declared)
            require_same_spaces(problem, *spaces, "partial_fit's env", "call fit")
        seed = fit.seed if fit else resolved_seed(self.seed)
        rounds = Rounds(fit, seed, stepped, self._fit_within, rule, self.keeps_baseline)
        return self._train(
            rounds, rounds.remaining, rounds.stand_in, callback, resumed=fit is not None
        )

    def _train(
        self,
        algorithm: Algorithm[V, S],
        count: int,
        stand_in: Callable[[], Candidate[V, S]],
        callback: Callable[[Self], object] | None = None,
        spent: float = 0.0,
        resumed: bool = False,
    ) -> Self:
        """Run the loop for at most `count` more iterations, and keep its fit however it ends."""
        name = type(self).__name__
        done = len(algorithm.fit.history) if algorithm.fit else 0

        def after_iteration(fit: Fit[V, S]) -> object:
            self._fit = fit
            remaining = min(done + count - len(fit.history), algorithm.remaining)
            show(count - remaining)
            return callback(self) if callback else None

        time_limit = math.inf if self.time_limit is None else self.time_limit
        rules = [Callback(after_iteration), TimeLimit(time_limit), *self._optional_rules()]
        rules.append(Iterations(done + count))
        try:
            with progress_bar(name, count) as show:
                try:
                    reason = train(algorithm, rules, stand_in, time_limit, spent)
                finally:
                    self._fit = algorithm.result() or self._fit
        except (KeyboardInterrupt, SolverError) as error:
            if algorithm.fit is None:
                raise
            interrupted = isinstance(error, KeyboardInterrupt)
            reason = "interrupted" if interrupted else "solver failure"
            kept = f"{name} keeps its last complete iterate, number {len(self.history)}"
            if interrupted and resumed:
                # The caller's own loop is running, and Ctrl-C must end that too.
                error.add_note(kept)
                raise
            cause = "Interrupted" if interrupted else f"Solver failure: {error}"
            notices.warn(f"{cause}. {kept}.", RuntimeWarning, stacklevel=3)
        self.stop_reason = reason
        return self

    def _optional_rules(self) -> list[Rule]:
        asked = (TargetGap, self.target_gap), (MinImprovement, self.min_improvement)
        return [rule(setting) for rule, setting in asked if setting is not None]

    def _fit_within(self, job: Job, keep: Callable[[Fit[V, S]], None] | None = None) -> Fit[V, S]:
        """A whole fit that is one step of another, and so leaves the agent as it is.

        `keep` is given each of its iterations, in case the next one never ends.
        """
        algorithm = self._algorithm(job, plan := self._plan(job), None)
        rules = [Callback(keep or id), Iterations(plan.iterations)]
        with progress.hidden():
            train(algorithm, rules, partial(self._stand_in, job))
        assert algorithm.fit is not None
        return algorithm.fit

    def _stand_in(self, job: Job) -> Candidate[Any, Any]:
        """The first candidate of a very small fit or, if that is slow too, the myopic policy."""
        if isinstance(job.problem.model, StagedModel):
            return Candidate(CutPolicy.myopic(job.problem), None, {"stage": "myopic"})
        problem = job.problem
        agent = self._hurried(job.problem)
        sample = job.transitions and job.transitions.part(slice(agent.n_constraints))
        job = replace(job, transitions=sample, env=None)
        with deadline.lifted(), deadline.within(_HURRIED_SECONDS), own_threads():
            with suppress(deadline.OutOfTime, SolverError):
                if candidate := agent._algorithm(job, agent._plan(job), None).propose():
                    return candidate
            myopic = Greedy(
                problem, ZeroValue(), candidate_actions(problem), None, searches(problem)
            )
        return Candidate(myopic, None, {"stage": "myopic"})

    def _hurried(self, problem: Problem) -> Self:
        """This agent, with the sizes of a very small fit, or the user's if those are smaller."""
        rows = max(_HURRIED_ROWS, _HURRIED_ROWS_PER_DATE * problem.dates)
        features = _HURRIED_FEATURES
        return replace(
            self,
            n_features=min(self.n_features or features, features),
            n_constraints=min(self.n_constraints or rows, rows),
        )
