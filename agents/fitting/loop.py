"""The fitting loop: iterations, stopping rules (section 4.3), callbacks and interruptions."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from falp.agents.bounds.bound import Request, bound_policy, require_true_model
from falp.agents.bounds.result import FINITE, RELAXATION, Bound
from falp.agents.common import progress
from falp.agents.common.agent import ValueAgent
from falp.agents.common.cores import own_threads
from falp.agents.common.errors import SolverError
from falp.agents.common.fit import Experience, Fit, Iterate, Measures, Plan, Record
from falp.agents.common.limits import MAX_CONSTRAINTS, MAX_FEATURES
from falp.agents.common.progress import progress_bar
from falp.agents.common.protocols import ValuePolicy
from falp.agents.common.transitions import Transitions, same_steps
from falp.agents.fitting.alerts import (
    warn_if_worse_than_constant,
    warned_of_slowness,
    worth_checking,
)
from falp.agents.fitting.from_steps import fits_from_steps, round_count
from falp.agents.fitting.hurried import hurried_iterate, hurried_sizes, is_myopic
from falp.agents.fitting.job import Job, learning_discount, resolved_seed
from falp.agents.fitting.validation import relative_gain, validation_returns
from falp.agents.lp.solvers import check_solver
from falp.agents.sampling.stepping import Stepped, own_discount
from falp.envs.core import checks, deadline, notices
from falp.envs.core.identity import require_same_problem, require_same_spaces
from falp.envs.core.problem import Problem

V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")
PlanT = TypeVar("PlanT", bound=Plan)

_ONCE = FINITE, RELAXATION
_GRACE_SECONDS = 2.0  # past the time limit, for an iteration that is nearly done


@dataclass(eq=False, kw_only=True)
class IterativeAgent(ValueAgent[V, S], Generic[V, S, PlanT]):
    """The settings and the loop that the approximate-LP agents share."""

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
    def _algorithm(self, job: Job, plan: PlanT, fit: Fit[V, S] | None) -> Iterator[Iterate[V, S]]:
        """The planned iterates, carrying on from `fit` if there is one."""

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
    ) -> Self:
        """Fit from scratch. `stop_reason` then tells why the fit ended.

        Ctrl-C or a solver's failure after the first iteration gives a warning, and the agent keeps
        its last complete iterate.

        Args:
            env: An environment, a model, or `Transitions`, sampled or from your own log.
            steps: Learn from at most this many calls of `env.step`, and from no model. Each round
                of learning then counts as an iteration. `discount` defaults to the
                environment's or else to 0.99.
            callback: Called with the agent after each iteration. Returning False stops the fit.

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
        if steps is not None:
            return self._learn(env, steps, None, callback)
        started = time.perf_counter()
        job = Job.of(env, self.discount, self.seed)
        with deadline.within(self._seconds_left(time.perf_counter() - started)):
            plan = self._plan(job)
        fits = islice(self._fits(job, plan, None), plan.iterations)
        return self._run(fits, None, plan.iterations, callback, time.perf_counter() - started)

    def partial_fit(self, env: Any, *, steps: int | None = None) -> Self:
        """Make one more iteration, or the first if the agent is new.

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
            return self._learn(env, steps, self._fit, None)
        job = self._continued_job(env)
        fit = None if self._fit is None or is_myopic(self._fit) else self._fit
        fits = islice(self._fits(job, self._plan(job), fit), 1)
        return self._run(fits, self._fit, 1, None, resumed=True)

    def _continued_job(self, env: Any) -> Job:
        if self._fit is not None and (known := self._fit.experience) is not None:
            if not (isinstance(env, Transitions) and same_steps(env, known.log)):
                raise ValueError(
                    "This agent learned from steps, so partial_fit needs steps= or the same log. "
                    "For a longer log or for a model, call fit."
                )
            return Job(self._fit.policy.problem, self._fit.seed, None, known.log)
        job = Job.of(env, self.discount, self.seed)
        if self._fit is None:
            return job
        require_same_problem(
            self._fit.policy.problem, job.problem, "partial_fit's env", "call fit to start afresh"
        )
        return replace(job, problem=self._fit.policy.problem, seed=self._fit.seed)

    def _learn(
        self, env: Any, steps: int, fit: Fit[V, S] | None, callback: Callable[[Self], object] | None
    ) -> Self:
        steps, stated = checks.whole("steps", steps, 2), self.discount or own_discount(env)
        if self.target_gap is not None:
            raise ValueError("target_gap needs a bound, and so a model; leave it out with steps")
        stepped = Stepped(env, learning_discount(stated))
        if fit is not None:
            require_same_spaces(
                fit.policy.problem,
                stepped.state_rows,
                stepped.action_rows,
                "partial_fit's env",
                "call fit",
            )

        seed = fit.seed if fit else resolved_seed(self.seed)
        # With no stated discount, what the user counts is an episode's total.
        fits = self._fits_from_steps(stepped, steps, seed, stated or 1.0, fit)
        return self._run(fits, fit, round_count(steps), callback, resumed=fit is not None)

    def _fits_from_steps(
        self, env: Stepped, steps: int, seed: int, scoring: float, fit: Fit[V, S] | None
    ) -> Iterator[Fit[V, S]]:
        return fits_from_steps(env, steps, seed, scoring, self._last_fit, fit)

    def _last_fit(self, job: Job) -> Fit[V, S]:
        """A whole fit that is one step of another, and so leaves the agent as it is."""
        plan, fits = self._plan(job), list[Fit[V, S]]()
        with progress.hidden(), suppress(deadline.OutOfTime):
            for fit in islice(self._fits(job, plan, None), plan.iterations):
                fits = [fit]
        return fits[0]

    def _fits(self, job: Job, plan: PlanT, fit: Fit[V, S] | None) -> Iterator[Fit[V, S]]:
        """Each iterate, measured and timed. The clock stops while the caller has it."""
        history, started, limit = fit.history if fit else (), time.perf_counter(), None
        for iterate in self._iterates(job, plan, fit):
            measures = iterate.measures
            with suppress(deadline.OutOfTime):
                # These two kinds of bound do not depend on the policy, so they are computed once.
                if self.target_gap is not None and not (limit and limit.method in _ONCE):
                    require_true_model((policy := iterate.policy).problem)
                    limit = bound_policy(
                        policy.decide, policy.value, policy.problem, Request(job.seed)
                    )
                measures = self._for_stopping(iterate, job.seed, limit)
            seconds = time.perf_counter() - started + (history[-1].seconds if history else 0.0)
            history = (*history, Record(len(history) + 1, seconds, **measures))
            experience = None if job.log is None else Experience(job.log, np.empty(0))
            yield Fit(iterate.policy, history, iterate.state, job.seed, plan, experience)
            started = time.perf_counter()

    def _iterates(self, job: Job, plan: PlanT, fit: Fit[V, S] | None) -> Iterator[Iterate[V, S]]:
        """The algorithm's iterates. If time runs out before the first, a hurried one stands in."""
        iterates = self._algorithm(job, plan, fit)
        try:
            yield from islice(iterates, 1)
        except deadline.OutOfTime:
            if fit is None:
                agent = self._hurried(job.problem)
                yield hurried_iterate(
                    job, agent.n_constraints, lambda j: agent._algorithm(j, agent._plan(j), None)
                )
            raise
        yield from iterates

    def _hurried(self, problem: Problem) -> Self:
        """This agent, with the settings of a very small fit."""
        features, rows = hurried_sizes(problem, self.n_features, self.n_constraints)
        return replace(self, n_features=features, n_constraints=rows)

    def _seconds_left(self, spent: float) -> float:
        return math.inf if self.time_limit is None else self.time_limit + _GRACE_SECONDS - spent

    def _run(
        self,
        fits: Iterator[Fit[V, S]],
        fit: Fit[V, S] | None,
        count: int,
        callback: Callable[[Self], object] | None,
        spent: float = 0.0,
        resumed: bool = False,
    ) -> Self:
        name, reason, warned = type(self).__name__, None, self.time_limit is not None
        try:
            with progress_bar(name, count) as show:
                for done, fit in enumerate(self._in_time(fits, spent), start=1):
                    self._fit = fit
                    show(done)
                    answer = callback(self) if callback is not None else None
                    stopped = answer is False or answer is np.False_
                    reason = "callback" if stopped else self._reason_to_stop(fit)
                    if reason:
                        break
                    warned = warned or warned_of_slowness(fit.history, max(count - done, 0))
                if fit is not None and not (reason or resumed) and worth_checking(fit):
                    with own_threads():
                        warn_if_worse_than_constant(fit.policy, fit.seed)
        except deadline.OutOfTime:
            reason = "time_limit"
        except (KeyboardInterrupt, SolverError) as error:
            if fit is None:
                raise
            interrupted = isinstance(error, KeyboardInterrupt)
            self._fit, reason = fit, "interrupted" if interrupted else "solver failure"
            kept = f"{name} keeps its last complete iterate, number {len(fit.history)}"
            if interrupted and resumed:
                # The caller's own loop is running, and Ctrl-C must end that too.
                error.add_note(kept)
                raise
            cause = "Interrupted" if interrupted else f"Solver failure: {error}"
            notices.warn(f"{cause}. {kept}.", RuntimeWarning, stacklevel=3)
        self.stop_reason = reason or "iterations"
        return self

    def _in_time(self, fits: Iterator[Fit[V, S]], spent: float) -> Iterator[Fit[V, S]]:
        """Our threads and the deadline hold only while a fit is made, and not in a callback."""
        while True:
            started = time.perf_counter()
            with own_threads(), deadline.within(self._seconds_left(spent)):
                fit = next(fits, None)
            if fit is None:
                return
            spent += time.perf_counter() - started
            yield fit
            if self._seconds_left(spent) < 0:
                raise deadline.OutOfTime

    def _for_stopping(self, iterate: Iterate[V, S], seed: int, limit: Bound | None) -> Measures:
        """The iterate's measures, and those that the stopping rules need."""
        policy, measures = iterate.policy, iterate.measures.copy()
        if self.min_improvement is not None and "validation" not in measures:
            measures["validation"] = float(validation_returns(policy, seed).mean())
        if limit is not None:
            score = limit.details.get("policy_value")
            if score is None:
                score = float(validation_returns(policy, seed + 1).mean())
            measures.setdefault("validation", score)
            measures["gap"] = relative_gain(limit.value, score)
        return measures

    def _reason_to_stop(self, fit: Fit[V, S]) -> str | None:
        last = fit.history[-1]
        if is_myopic(fit) or (self.time_limit is not None and last.seconds >= self.time_limit):
            return "time_limit"
        if self.target_gap is not None and last.gap is not None and last.gap <= self.target_gap:
            return "target_gap"
        scores = self._comparable_scores(fit)
        if self.min_improvement is None or len(scores) < 2:
            return None
        gain = relative_gain(scores[-1], max(scores[:-1]))
        return "min_improvement" if gain < self.min_improvement else None

    def _comparable_scores(self, fit: Fit[V, S]) -> list[float]:
        """The validation returns by which `min_improvement` judges the last."""
        return [record.validation for record in fit.history if record.validation is not None]
