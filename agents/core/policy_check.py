"""Warnings about a fit that has ended with a poor policy.

The final check scores the policy on fresh paths. Each of its tests asks for a wide margin, because
users learn to ignore a warning that cries wolf.
"""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from falp.agents.core.defaults import MAX_ACTION_ENTRIES
from falp.agents.core.fit import Behaviour, Fit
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
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Array, Problem
from falp.utils import deadline, notices
from falp.utils.machine import own_threads

# The policy's paths may run for this share of the fit's time, or for this long if that is more.
_TIME_SHARE = 0.05
_LEAST_SECONDS = 0.1
# Paths that confirm a suspected fault get this larger allowance.
_CONFIRMING_SHARE = 0.5
_LEAST_CONFIRMING_SECONDS = 5.0
# The check follows this many paths of a network, which is quick to act.
_PATHS = 200
# A lookahead is slow, so it gets few.
_LOOKAHEAD_PATHS = 16
# The paths of a stopping problem are short and noisy, so it gets many.
_STOPPING_PATHS = 400
# This many paths are followed in a model that was learned from a log.
_LOG_PATHS = 64
# An option's value is judged only if at least this many paths pay something.
_PAYING_PATHS = 30
# It takes this many paths to tell a rare loss from a common one.
_RARE_PATHS = 100
# This share of a policy's discounted steps may be unlike any in the log.
_BEYOND_LOG = 0.05
# A path is cut off when its discount has fallen to this.
_NEGLIGIBLE_DISCOUNT = 0.03
# Each tolerance below is widened by this many standard errors.
_STANDARD_ERRORS = 3
# The tolerances below are shares of the size of the return.
# A simple rival policy may lead by this much.
_RIVAL_TOLERANCE = 0.02
# This share of the paths count as the worst ones.
_WORST_PATHS = 0.05
# Compared with a usual path, they may lower the mean by this much.
_RARE_LOSS_TOLERANCE = 0.4
# The agent's own value at the start may be wrong by this much.
_VALUE_TOLERANCE = 0.4
# Paths that confirm a fault run until the agent expects no more than this from the rest of them.
_TAIL_TOLERANCE = 0.05
_ADVICE = "Raise n_features and n_constraints, or pass your own rule as fit(env, baseline=rule)."
# A convex model's policy is warned of if it may be further than this share from its bound.
_WIDE_GAP = 0.1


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


def check_policy(
    fit: Fit[Any, Any], job: Job, out_of_time: bool = False, advice: Iterable[str] = ()
) -> None:
    """If there is evidence against the policy, warn once of all of it, with the agent's advice."""
    # A table's policy is optimal, so it needs no check.
    if isinstance(fit.policy, TablePolicy):
        return
    if isinstance(job.problem.model, StagedModel):
        # Its gap is known. A user who set a time limit has chosen to accept a wide one.
        rounds = [record for record in fit.history if record.objective is not None]
        if (gap := rounds[-1].gap if rounds else None) is None and not out_of_time:
            notices.warn(
                "The solver fails at some stocks that the policy reaches. Keep the stock and the "
                "decisions away from where the reward is infinite, as a logarithm is at zero.",
                PolicyWarning,
                stacklevel=3,
            )
        elif gap is not None and gap > _WIDE_GAP and not out_of_time:
            notices.warn(
                f"The policy may be {gap:.0%} from the best, which is the gap to its bound. A long "
                "time_limit narrows that, but only slowly with many stocks, and not where it comes "
                "from whole-number decisions.",
                PolicyWarning,
                stacklevel=3,
            )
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
        notices.warn(" ".join([*faults, *advice]), PolicyWarning, stacklevel=3)


def _against_model(fit: Fit[Any, Any], job: Job) -> Iterator[str]:
    """Short paths can only raise a suspicion, since rewards may come late. Longer ones test it."""
    problem = job.problem
    trial = _Trial(fit, job)
    seconds = fit.history[-1].seconds
    usual = path_length(problem, _NEGLIGIBLE_DISCOUNT)
    # A slow policy's paths are cut short, though not before they show where it is heading.
    least = problem.horizon or min(problem.effective_horizon / 3, 30)
    end = time.perf_counter() + max(_TIME_SHARE * seconds, _LEAST_SECONDS)
    while trial.advance() and trial.steps < usual:
        if trial.steps >= least and time.perf_counter() > end:
            break
    if any(trial.faults(0.0)):
        end = time.perf_counter() + max(_CONFIRMING_SHARE * seconds, _LEAST_CONFIRMING_SECONDS)
        predicted_value = abs(trial.predicted_value())
        while (
            trial.steps < usual or abs(trial.expected_later()) > _TAIL_TOLERANCE * predicted_value
        ):
            if time.perf_counter() > end or not trial.advance():
                break
        yield from trial.faults(trial.unseen())
    yield from trial.rare_losses()


class _Trial:
    """The policy's fresh paths, as far as they have been followed."""

    def __init__(self, fit: Fit[Any, Any], job: Job) -> None:
        problem = job.problem
        policy = fit.policy
        self._problem = problem
        self._policy = policy
        self._job = job
        self._seed = fit.seed
        by_network = isinstance(policy, Actor | NetworkPolicy)
        coupled = isinstance(policy, CoupledPolicy)
        # A network does not act by its values. Those of coupled parts come from a relaxation, so
        # they may lie far above what even the best policy earns.
        self._guided = not (by_network or coupled)
        self._decide = partial(policy.decide, quick=True) if coupled else policy.decide
        self._paths = _PATHS if by_network and problem.batched else _LOOKAHEAD_PATHS
        if problem.stopping and problem.batched:
            self._paths = _STOPPING_PATHS
        self._path = self._run(self._decide, LONGER * path_length(problem, _NEGLIGIBLE_DISCOUNT))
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

    def predicted_value(self) -> float:
        """The agent's own estimate of its return from the start."""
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
        own = Score.of(self._returns())
        size = self.size()
        for name, rival in self._rivals():
            behind = Score.of(self._returns(self._run(rival, self.steps)) - own.returns)
            if (
                behind.mean - max(unseen, 0)
                > _RIVAL_TOLERANCE * size + _STANDARD_ERRORS * behind.stderr
            ):
                yield (
                    f"The fitted policy returns about {own.mean:.4g}, and {name} returns "
                    f"{own.mean + behind.mean:.4g}. Raise n_features and n_constraints, narrow the "
                    "spaces, or try AdaptiveFALP with its defaults."
                )
        # An option that seldom pays may never do so on these few paths.
        rare = self._problem.stopping is not None and np.count_nonzero(own.returns) < _PAYING_PATHS
        if rare or not self._guided:
            return
        error = self.predicted_value() - own.mean
        error -= np.clip(error, min(unseen, 0), max(unseen, 0))
        if abs(error) > _VALUE_TOLERANCE * size + _STANDARD_ERRORS * own.stderr:
            yield (
                f"The agent values its start at {self.predicted_value():.4g}, but its policy "
                f"earns about {own.mean:.4g}, so its values are a poor guide. {_ADVICE} If step "
                "cuts actions back to a limit, state that limit in allowed."
            )

    def rare_losses(self) -> Iterator[str]:
        """Whether a few paths dominate the return, and the agent's values do not foresee them."""
        returns = self._returns()
        size = self.size()
        if _lost_on_worst(returns) > _RARE_LOSS_TOLERANCE * size and self._paths < _RARE_PATHS:
            # Among so few paths, the worst may well be an everyday outcome.
            count = _RARE_PATHS - self._paths
            path = _fresh_steps(self._problem, count, self._seed, self._decide, self.steps, 2)
            returns = np.append(returns, path_returns(self._problem, path, count, self.steps))
            size = max(size * self._paths / _RARE_PATHS, np.abs(returns).mean())
        usual = np.median(returns)
        lost = _lost_on_worst(returns)
        if not usual or lost <= _RARE_LOSS_TOLERANCE * size:
            return
        if abs(self.predicted_value() - returns.mean()) < lost / 2:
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


def _against_log(fit: Fit[Any, Any], log: Transitions) -> Iterator[str]:
    """The model's rewards hold a penalty for leaving the log, so this is a cautious comparison."""
    problem = fit.policy.problem
    advice = "Keep the log's behaviour, or log more varied steps."
    steps = path_length(problem, _NEGLIGIBLE_DISCOUNT)
    outside = outside_log(problem, log)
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
    if logged.mean - own.mean > _RIVAL_TOLERANCE * abs(logged.mean) + 2 * math.hypot(
        logged.stderr, own.stderr
    ):
        yield (
            f"By its own model, the fitted policy may return only {own.mean:.4g} in {steps} steps, "
            f"where the log's behaviour earned {logged.mean:.4g}. {advice}"
        )
