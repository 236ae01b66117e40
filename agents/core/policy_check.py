"""Warnings about a fit that runs, but is slow or has ended with a poor policy.

The final check scores the policy on fresh paths. Each of its tests asks for a wide margin, because
users learn to ignore a warning that cries wolf.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from falp.agents.core.defaults import MAX_ACTION_ENTRIES
from falp.agents.core.fit import Behaviour, Fit, Record
from falp.agents.core.streams import Purpose, stream
from falp.agents.core.training import Job
from falp.agents.core.transitions import Transitions, episodes_in
from falp.agents.coupled.policy import CoupledPolicy
from falp.agents.from_steps.off_policy import outside_log
from falp.agents.policies.actors import Actor, NetworkPolicy
from falp.agents.policies.constant import scanned_constant
from falp.agents.policies.table import TablePolicy
from falp.agents.simulation.rollouts import (
    LONGER,
    Score,
    Step,
    common_noise,
    path_length,
    path_returns,
    rollout,
)
from falp.envs.core import Array, Problem
from falp.utils import deadline, notices
from falp.utils.machine import own_threads

_SLOW_SECONDS = 300
_USUAL_ITERATIONS = 8  # an agent that plans more may well converge sooner
_TIME_SHARE, _LEAST_SECONDS = 0.05, 0.1  # of the fit, for which the policy's paths may run
_CONFIRMING_SHARE, _LEAST_CONFIRMING_SECONDS = 0.5, 5.0  # and for which they may confirm a fault
_PATHS, _LOOKAHEAD_PATHS, _STOPPING_PATHS, _LOG_PATHS = 200, 16, 400, 64
_PAYING_PATHS = 30
_RARE_PATHS = 100  # that it takes to tell a rare loss from a common one
_BEYOND_LOG = 0.05  # the share of a policy's discounted steps that may be unlike the log's
_NEGLIGIBLE = 0.03  # the discount at which a path is cut off
_SURE = 3  # standard errors, which each margin below is widened by
# These are shares of the size of the return.
_BEHIND = 0.02  # a rival's lead
_WORST_PATHS, _DOMINANT = 0.05, 0.4  # what the worst share of the paths lose against a usual one
_MISVALUED = 0.4  # the error of the agent's own value at the start
_UNSEEN = 0.05  # what the agent still expects when its paths are cut off
_UNCONFIRMED = 0.1  # the best iteration's lead over all others
_MORE = "Raise n_features and n_constraints, or pass your own rule as fit(env, baseline=rule)."


class PolicyWarning(UserWarning, RuntimeWarning):
    """A fit has evidence that its policy is poor. The message gives the figures and a remedy.

    Examples:
        >>> import warnings
        >>> env = gym.make("PerishableInventory-v0", instance="5d-1")
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = falp.FALP(n_features=2, n_constraints=500).fit(env)
        >>> caught[0].category is falp.PolicyWarning
        True
    """


@dataclass
class Pace:
    warned: bool = False

    def warn_if_slow(self, history: Sequence[Record], remaining: int) -> None:
        """Warn once if the rest, at the pace of the last iteration, will end after five minutes."""
        seconds = [0.0, *(each.seconds for each in history)]
        expected = seconds[-1] + (seconds[-1] - seconds[-2]) * min(remaining, _USUAL_ITERATIONS)
        if remaining > 0 and expected > _SLOW_SECONDS and not self.warned:
            self.warned = True
            notices.warn(
                f"At this pace the fit will take about {expected / 60:.0f} minutes, or more. To "
                "shorten it, set time_limit, or lower n_constraints and n_features.",
                RuntimeWarning,
                stacklevel=7,
            )


def check_policy(fit: Fit[Any, Any], job: Job, out_of_time: bool = False) -> None:
    """Issue one warning, with all the evidence against the policy, if there is any."""
    if isinstance(fit.policy, TablePolicy):  # it is optimal
        return
    faults: list[str] = []
    # A fit that has used up its time limit gets only the usual grace for its check.
    with (
        own_threads(),
        deadline.within(0 if out_of_time else math.inf),
        suppress(deadline.OutOfTime),
    ):
        faults.extend(_against_model(fit, job) if job.log is None else _against_log(fit, job.log))
    if faults:
        notices.warn(" ".join(faults), PolicyWarning, stacklevel=3)


def _against_model(fit: Fit[Any, Any], job: Job) -> Iterator[str]:
    """Short paths can only raise a suspicion, since rewards may come late. Longer ones test it."""
    problem, trial = job.problem, _Trial(fit, job)
    seconds, usual = fit.history[-1].seconds, path_length(problem, _NEGLIGIBLE)
    # A slow policy's paths are cut short, though not before they show where it is heading.
    least = problem.horizon or min(problem.effective_horizon / 3, 30)
    end = time.perf_counter() + max(_TIME_SHARE * seconds, _LEAST_SECONDS)
    while trial.advance() and trial.steps < usual:
        if trial.steps >= least and time.perf_counter() > end:
            break
    if any(trial.faults(0.0)):
        end = time.perf_counter() + max(_CONFIRMING_SHARE * seconds, _LEAST_CONFIRMING_SECONDS)
        believed = abs(trial.believed())
        while trial.steps < usual or abs(trial.expected_later()) > _UNSEEN * believed:
            if time.perf_counter() > end or not trial.advance():
                break
        yield from trial.faults(trial.unseen())
    yield from trial.rare_losses()
    yield from _disagreement(fit.history, trial.size())


class _Trial:
    """The policy's fresh paths, as far as they have been followed."""

    def __init__(self, fit: Fit[Any, Any], job: Job) -> None:
        problem, policy = job.problem, fit.policy
        self._problem, self._policy, self._job, self._seed = problem, policy, job, fit.seed
        by_network = isinstance(policy, Actor | NetworkPolicy)
        coupled = isinstance(policy, CoupledPolicy)
        # A network does not act by its values. Those of coupled parts come from a relaxation, so
        # they may lie far above what even the best policy earns.
        self._guided = not (by_network or coupled)
        self._decide = partial(policy.decide, quick=True) if coupled else policy.decide
        self._paths = _PATHS if by_network and problem.batched else _LOOKAHEAD_PATHS
        if problem.stopping and problem.batched:
            self._paths = _STOPPING_PATHS
        self._path = self._run(self._decide, LONGER * path_length(problem, _NEGLIGIBLE))
        self._taken: list[Step] = []

    @property
    def steps(self) -> int:
        return len(self._taken)

    def advance(self) -> bool:
        """Take one more step, if the paths have any left."""
        if (step := next(self._path, None)) is not None:
            self._taken.append(step)
        return step is not None

    def size(self) -> float:
        """Gains and losses may cancel, so the size of the return is that of its rewards."""
        gross = (replace(step, rewards=np.abs(step.rewards)) for step in self._taken)
        return float(self._returns(gross).mean())

    def believed(self) -> float:
        return float(self._policy.value(self._taken[0].states).mean())

    def expected_later(self) -> float:
        """What the agent's values say that the paths will still earn, discounted to the start."""
        last = self._taken[-1]
        if last.terminated.all():
            return 0.0
        values = self._policy.value(last.successors[~last.terminated])
        return float(self._problem.discount**self.steps * values.sum() / self._paths)

    def unseen(self) -> float:
        """By how much the mean return would change if the agent were right about the rest."""
        earned = sum(self._problem.discount**each.time * each.rewards.sum() for each in self._taken)
        return float(earned / self._paths + self.expected_later() - self._returns().mean())

    def faults(self, unseen: float) -> Iterator[str]:
        """What is wrong with the return, even if it should change by up to `unseen`."""
        own, size = Score.of(self._returns()), self.size()
        for name, rival in self._rivals():
            behind = Score.of(self._returns(self._run(rival, self.steps)) - own.returns)
            if behind.mean - max(unseen, 0) > _BEHIND * size + _SURE * behind.stderr:
                yield (
                    f"The fitted policy returns about {own.mean:.4g}, and {name} returns "
                    f"{own.mean + behind.mean:.4g}. Raise n_features and n_constraints, narrow the "
                    "spaces, or try AdaptiveFALP with its defaults."
                )
        # An option that seldom pays may never do so on these few paths.
        rare = self._problem.stopping is not None and np.count_nonzero(own.returns) < _PAYING_PATHS
        if rare or not self._guided:
            return
        error = self.believed() - own.mean
        error -= np.clip(error, min(unseen, 0), max(unseen, 0))
        if abs(error) > _MISVALUED * size + _SURE * own.stderr:
            yield (
                f"The agent values its start at {self.believed():.4g}, but its policy earns about "
                f"{own.mean:.4g}, so its values are a poor guide. {_MORE} If step cuts actions "
                "back to a limit, state that limit in allowed."
            )

    def rare_losses(self) -> Iterator[str]:
        """Whether a few paths dominate the return, and the agent's values do not foresee them."""
        returns, size = self._returns(), self.size()
        if _lost_on_worst(returns) > _DOMINANT * size and self._paths < _RARE_PATHS:
            # Among so few paths, the worst may well be an everyday outcome.
            count = _RARE_PATHS - self._paths
            path = _fresh_steps(self._problem, count, self._seed, self._decide, self.steps, 2)
            returns = np.append(returns, path_returns(self._problem, path, count, self.steps))
            size = max(size * self._paths / _RARE_PATHS, np.abs(returns).mean())
        usual, lost = np.median(returns), _lost_on_worst(returns)
        if not usual or lost <= _DOMINANT * size:
            return
        if abs(self.believed() - returns.mean()) < lost / 2:
            return
        logarithms = ", and give states that span orders of magnitude as logarithms"
        yield (
            f"A few paths dominate the return: the worst of {len(returns)} returns "
            f"{returns.min():.4g}, and a usual one {usual:.4g}. The policy may fail in states that "
            "it seldom meets. Evaluate it on many episodes"
            f"{'' if self._problem.state_rows.integer else logarithms}."
        )

    def _rivals(self) -> Iterator[tuple[str, Behaviour]]:
        # A scan of a few constant actions says nothing about more entries than this, and is slow.
        if self._problem.action_rows.size <= MAX_ACTION_ENTRIES:
            rng = stream(Purpose.CHECK, self._seed, 1)
            constant = scanned_constant(self._problem, rng, self.steps)
            action = np.array2string(constant.action.round(3), threshold=6)
            yield f"always taking the action {action}", constant.decide
        if (baseline := self._job.baseline) is not None:
            yield "the baseline", baseline

    def _run(self, behaviour: Behaviour, steps: int) -> Iterator[Step]:
        return _fresh_steps(self._problem, self._paths, self._seed, behaviour, steps)

    def _returns(self, path: Iterable[Step] | None = None) -> Array:
        path = self._taken if path is None else path
        return path_returns(self._problem, path, self._paths, self.steps)


def _lost_on_worst(returns: Array) -> float:
    """By how much the worst few paths lower the mean, against usual ones."""
    worst = np.sort(returns)[: math.ceil(_WORST_PATHS * len(returns))]
    return float((np.median(returns) - worst).sum() / len(returns))


def _fresh_steps(
    problem: Problem, paths: int, seed: int, behaviour: Behaviour, steps: int, *keys: int
) -> Iterator[Step]:
    rng = stream(Purpose.CHECK, seed, *keys)
    starts = problem.model.initial_states(paths, rng)
    return rollout(problem, behaviour, starts, common_noise(problem, rng, paths), steps, True)


def _disagreement(history: Sequence[Record], size: float) -> Iterator[str]:
    """Whether the winning method ran several times, and nothing came near its best result."""
    if (number := history[-1].best_iteration) is None:
        return
    best, others = history[number - 1], [*history[: number - 1], *history[number:]]
    scores = [record.validation for record in others if record.validation is not None]
    if best.validation is None or not any(each.stage == best.stage for each in history[number:]):
        return
    if best.validation - max(scores) > _UNCONFIRMED * size + _SURE * (best.validation_stderr or 0):
        yield (
            f"Independent attempts disagree: iteration {number} scored {best.validation:.4g}, and "
            f"no other came above {max(scores):.4g}. Another seed may do far better. {_MORE}"
        )


def _against_log(fit: Fit[Any, Any], log: Transitions) -> Iterator[str]:
    """The model's rewards hold a penalty for leaving the log, so this is a cautious comparison."""
    problem, advice = fit.policy.problem, "Keep the log's behaviour, or log more varied steps."
    steps, outside = path_length(problem, _NEGLIGIBLE), outside_log(problem, log)
    taken = list(_fresh_steps(problem, _LOG_PATHS, fit.seed, fit.policy.decide, steps))
    strays = (replace(step, rewards=1.0 * outside(step.states, step.actions)) for step in taken)
    counted = (replace(step, rewards=np.ones(len(step.paths))) for step in taken)
    beyond, total = (
        path_returns(problem, path, _LOG_PATHS, steps).sum() for path in (strays, counted)
    )
    if beyond > _BEYOND_LOG * total:
        yield (
            f"By its own model, {beyond / total:.0%} of the fitted policy's steps are unlike any "
            f"in the log, so it may be worse than the log's behaviour. {advice}"
        )
    episodes = episodes_in(log).rows or []
    steps = min(max(map(len, episodes), default=0), steps)
    # Only an episode that ended, or that lasted as long as the paths do, can be compared.
    whole = [each for each in episodes if len(each) >= steps or log.terminated[each[-1]]]
    if len(whole) < 2:
        return
    weights = problem.discount ** np.arange(steps)
    logged = Score.of(np.array([log.rewards[e[:steps]] @ weights[: len(e)] for e in whole]))
    own = Score.of(path_returns(problem, taken[:steps], _LOG_PATHS, steps + 1))
    if logged.mean - own.mean > _BEHIND * abs(logged.mean) + 2 * math.hypot(
        logged.stderr, own.stderr
    ):
        yield (
            f"By its own model, the fitted policy may return only {own.mean:.4g} in {steps} steps, "
            f"where the log's behaviour earned {logged.mean:.4g}. {advice}"
        )
