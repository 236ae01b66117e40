"""Warnings about a fit that runs, but is slow or has ended with a poor policy.

The final check scores the policy on fresh paths. Each of its tests asks for a wide margin, because
users learn to ignore a warning that cries wolf.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from falp.agents.fit import Behaviour, Fit, Record
from falp.agents.from_steps.off_policy import outside_log
from falp.agents.policies.actors import Actor, NetworkPolicy
from falp.agents.policies.constant import scanned_constant
from falp.agents.policies.table import TablePolicy
from falp.agents.runtime.machine import own_threads
from falp.agents.runtime.streams import Purpose, stream
from falp.agents.simulation.rollouts import (
    Score,
    Step,
    common_noise,
    path_length,
    path_returns,
    rollout,
)
from falp.agents.training import Job
from falp.agents.transitions import Transitions, episodes_in
from falp.envs.core import Problem, deadline, notices

_SLOW_SECONDS = 300
_USUAL_ITERATIONS = 8  # an agent that plans more may well converge sooner
_TIME_SHARE, _LEAST_SECONDS = 0.05, 0.1  # of the fit, for which the policy's paths may run
_PATHS, _LOOKAHEAD_PATHS, _STOPPING_PATHS, _LOG_PATHS = 200, 16, 400, 64
_PAYING_PATHS = 30
_BEYOND_LOG = 0.05  # the share of a policy's discounted steps that may be unlike the log's
_NEGLIGIBLE = 0.03  # the discount at which a path is cut off
_SURE = 3  # standard errors, which each margin below is widened by
# These are shares of the size of the return.
_BEHIND = 0.02  # a rival's lead
_WORST_PATHS, _DOMINANT = 0.05, 0.4  # what the worst share of the paths lose against a usual one
_MISVALUED = 0.4  # the error of the agent's own value at the start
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
    problem, policy = job.problem, fit.policy
    paths = (
        _PATHS
        if isinstance(policy, Actor | NetworkPolicy) and problem.batched
        else _LOOKAHEAD_PATHS
    )
    paths = _STOPPING_PATHS if problem.stopping and problem.batched else paths
    run = partial(_fresh_steps, problem, paths, fit.seed)
    end = time.perf_counter() + max(_TIME_SHARE * fit.history[-1].seconds, _LEAST_SECONDS)
    # A slow policy's paths are cut short, though not before they show where it is heading.
    least, taken = problem.horizon or min(problem.effective_horizon / 3, 30), []
    for step in run(policy.decide, path_length(problem, _NEGLIGIBLE)):
        taken.append(step)
        if len(taken) >= least and time.perf_counter() > end:
            break
    steps = len(taken)
    own = Score.of(path_returns(problem, taken, paths, steps))
    # Gains and losses may cancel, so the size of the return is that of its rewards.
    gross = (replace(step, rewards=np.abs(step.rewards)) for step in taken)
    size = path_returns(problem, gross, paths, steps).mean()
    constant = scanned_constant(problem, stream(Purpose.CHECK, fit.seed, 1), steps)
    action = np.array2string(constant.action.round(3), threshold=6)
    rivals = [
        (f"always taking the action {action}", constant.decide),
        ("the baseline", job.baseline),
    ]
    for name, rival in rivals:
        if rival is not None:
            behind = Score.of(path_returns(problem, run(rival, steps), paths, steps) - own.returns)
            if behind.mean > _BEHIND * size + _SURE * behind.stderr:
                yield (
                    f"The fitted policy returns about {own.mean:.4g}, and {name} returns "
                    f"{own.mean + behind.mean:.4g}. Raise n_features and n_constraints, narrow the "
                    "spaces, or try AdaptiveFALP with its defaults."
                )
    usual, worst = np.median(own.returns), np.sort(own.returns)[: math.ceil(_WORST_PATHS * paths)]
    if usual and (usual - worst).sum() / paths > _DOMINANT * size:
        yield (
            f"A few paths dominate the return: the worst of {paths} returns {worst[0]:.4g}, and a "
            f"usual one {usual:.4g}. The policy may fail in states that it seldom meets. Evaluate "
            "it on many episodes, and give states that span orders of magnitude as logarithms."
        )
    believed = float(policy.value(taken[0].states).mean())
    guided = not isinstance(policy, Actor | NetworkPolicy)  # those do not act by their values
    # An option that seldom pays may never do so on these few paths.
    rare = problem.stopping is not None and np.count_nonzero(own.returns) < _PAYING_PATHS
    if guided and not rare and abs(believed - own.mean) > _MISVALUED * size + _SURE * own.stderr:
        yield (
            f"The agent values its start at {believed:.4g}, but its policy earns about "
            f"{own.mean:.4g}, so its values are a poor guide. {_MORE} If step cuts actions back "
            "to a limit, state that limit in allowed."
        )
    yield from _disagreement(fit.history, size)


def _fresh_steps(
    problem: Problem, paths: int, seed: int, behaviour: Behaviour, steps: int
) -> Iterator[Step]:
    rng = stream(Purpose.CHECK, seed)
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
