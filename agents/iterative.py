"""The fitting loop: iterations, stopping rules (section 4.3), callbacks and interruptions."""

import math
import time
import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from falp.agents.agent import Fit, Record, ValueAgent
from falp.agents.evaluation import Score, simulate
from falp.agents.limits import MAX_CONSTRAINTS, MAX_FEATURES
from falp.agents.lookahead import affordable_share
from falp.agents.lp.solvers import SolverError, check_solver
from falp.agents.progress import progress_bar
from falp.agents.transitions import Transitions
from falp.envs import checks
from falp.envs.identity import require_same_problem
from falp.envs.model import Model
from falp.envs.resolve import model_of


@dataclass(eq=False)
class Job:
    """The input of one call to `fit` or `partial_fit`, and what its iterations share."""

    model: Model
    seed: int
    transitions: Transitions | None
    shared: dict[str, Any] = field(default_factory=dict)


def validation_score(policy: Any, seed: int) -> Score:
    """A policy's return on paths that `evaluate` never draws."""
    model = policy.model
    # Longer episodes average out more of their own noise.
    episodes = max(int(1000 * affordable_share(model) * min(30 / model.effective_horizon, 1)), 40)
    if model.stop_action is not None and model.batched:
        episodes = 10_000
    return simulate(policy.decide, model, episodes, seed, "validation", negligible=1e-2)


@dataclass(eq=False, kw_only=True)
class IterativeAgent(ValueAgent):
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
        self.stop_reason: str | None = None

    @abstractmethod
    def _planned_iterations(self, job: Job) -> int:
        """How many iterations `fit` makes. It refuses what is too large."""

    @abstractmethod
    def _iterate(self, job: Job, previous: Fit | None) -> tuple[Any, Any, dict[str, Any]]:
        """The next policy, the state for the iteration after it, and its record's fields."""

    def fit(self, env: Any, callback: Callable[[Any], Any] | None = None) -> Self:
        """Fit from scratch to an environment, a model or sampled transitions.

        `callback(agent)` runs after each iteration, and stops the fit by returning False.
        `stop_reason` then tells why the fit ended.
        """
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be a function of the agent; got {callback!r}")
        job = self._job(env, None)
        return self._run(job, None, self._planned_iterations(job), callback)

    def partial_fit(self, env: Any) -> Self:
        """One more iteration on the same problem, or the first if the agent is new."""
        job = self._job(env, self._fit)
        self._planned_iterations(job)
        return self._run(job, self._fit, 1, None)

    def _job(self, env: Any, previous: Fit | None) -> Job:
        transitions = env if isinstance(env, Transitions) else None
        model = model_of(env if transitions is None else transitions.model, self.discount)
        if transitions is not None and model is not transitions.model:
            raise ValueError(
                f"discount is {self.discount}, but the transitions were sampled with "
                f"{transitions.model.discount}; pass the same discount to sample_transitions"
            )
        if previous is not None:
            require_same_problem(self.model, model, "partial_fit's env", "call fit to start afresh")
            return Job(self.model, previous.seed, transitions)
        seed = int(np.random.default_rng().integers(2**62)) if self.seed is None else self.seed
        return Job(model, seed, transitions)

    def _run(
        self, job: Job, fit: Fit | None, count: int, callback: Callable[[Any], Any] | None
    ) -> Self:
        name, reason = type(self).__name__, None
        try:
            with progress_bar(name, count) as show:
                for done in range(1, count + 1):
                    self._fit = fit = self._next_fit(job, fit)
                    show(done)
                    answer = callback(self) if callback is not None else None
                    stopped = answer is False or answer is np.False_
                    reason = "callback" if stopped else self._reason_to_stop(fit.history)
                    if reason:
                        break
        except (KeyboardInterrupt, SolverError) as error:
            if fit is None:
                raise
            interrupted = isinstance(error, KeyboardInterrupt)
            self._fit, reason = fit, "interrupted" if interrupted else "solver failure"
            kept = f"{name} keeps its last complete iterate, number {len(fit.history)}"
            if interrupted and count == 1:
                # The caller's own loop is running, and Ctrl-C must end that too.
                error.add_note(kept)
                raise
            cause = "Interrupted" if interrupted else f"Solver failure: {error}"
            warnings.warn(f"{cause}. {kept}.", RuntimeWarning, stacklevel=3)
        self.stop_reason = reason or "iterations"
        return self

    def _next_fit(self, job: Job, previous: Fit | None) -> Fit:
        started, history = time.perf_counter(), previous.history if previous else ()
        policy, state, fields = self._iterate(job, previous)
        if self.min_improvement is not None and "validation" not in fields:
            fields["validation"] = validation_score(policy, job.seed).mean
        if self.target_gap is not None:
            from falp.agents.bounds.bound import bound_policy

            score = validation_score(policy, job.seed + 1).mean
            fields.setdefault("validation", score)
            fields["gap"] = _relative(
                bound_policy(policy.decide, policy.value, job.model, job.seed).value, score
            )
        seconds = time.perf_counter() - started + (history[-1].seconds if history else 0.0)
        record = replace(Record(len(history) + 1, seconds), **fields)
        return Fit(policy, (*history, record), job.seed, state)

    def _reason_to_stop(self, history: tuple[Record, ...]) -> str | None:
        last = history[-1]
        if self.time_limit is not None and last.seconds >= self.time_limit:
            return "time_limit"
        if self.target_gap is not None and last.gap is not None and last.gap <= self.target_gap:
            return "target_gap"
        scores = [record.validation for record in history if record.validation is not None]
        if self.min_improvement is None or len(scores) < 2:
            return None
        gain = _relative(scores[-1], max(scores[:-1]))
        return "min_improvement" if gain < self.min_improvement else None


def _relative(new: float, old: float) -> float:
    if old == 0:
        return 0.0 if new == 0 else math.copysign(math.inf, new)
    return (new - old) / abs(old)
