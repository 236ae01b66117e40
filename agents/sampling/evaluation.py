"""The discounted return of a policy, on common random numbers."""

import math
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from falp.agents.common.protocols import Behaviour, Predictor
from falp.agents.common.streams import Purpose, stream
from falp.agents.common.transitions import Transitions
from falp.agents.sampling.foreign import Foreign
from falp.agents.sampling.rollouts import common_noise, rollout
from falp.agents.sampling.stepping import Stepped, discounted_total, own_discount, time_limit_of
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import NoModel
from falp.envs.core import checks
from falp.envs.core.checker import check_discount
from falp.envs.core.checks import Array
from falp.envs.core.problem import Problem

_BLOCK = 10_000
_NEGLIGIBLE_DISCOUNT = 1e-4
_MAX_STEPS = 1_000_000
_EPISODE_STEPS = 50_000  # with no discount, an episode that outlasts this is taken to be endless
_AVERAGE_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Score:
    """What `evaluate` returns.

    Attributes:
        mean: The mean discounted return or, with `average`, the mean reward of a step.
        stderr: Its standard error.
        returns: Each episode's return. `Score.of(a.returns - b.returns)` is a paired comparison.

    Example:
        >>> falp.Score.of(np.array([1.0, 3.0]))
        Score(mean=2.0, stderr=1.0)
    """

    mean: float
    stderr: float
    returns: Array = field(repr=False)

    @classmethod
    def of(cls, returns: Array) -> "Score":
        spread = returns.std(ddof=1) if len(returns) > 1 else math.nan
        return cls(float(returns.mean()), float(spread / math.sqrt(len(returns))), returns)


def evaluate(
    policy: Any,
    env: Any,
    episodes: int = 1000,
    seed: int | None = 0,
    *,
    discount: float | None = None,
    average: bool = False,
    steps: int | None = None,
) -> Score:
    """Simulate any object with stable-baselines3's `predict` from the problem's start.

    Equal seeds give every policy equal noise, on paths that no fit has seen. Episodes run until
    they terminate or the discount has died out, whatever the environment's time limit.

    An environment with no model is stepped instead, and its time limit then ends an episode. So is
    one with a time limit and continuous states at `discount=1`, which gives an episode's total.

    Args:
        policy: An agent, or anything else with a batched `predict`.
        env: An environment or a model.
        episodes: The number of paths.
        seed: Decides the paths; None draws fresh ones.
        discount: Defaults to the problem's or, if it has none, to the policy's.
        average: Score the long-run mean reward of a step instead, with no discount.
        steps: For `average`, the steps of each path that count, after a warm-up a quarter as long.
            The default is 2,000, or ten times the effective horizon if that is more.

    Returns:
        A `Score`.

    Raises:
        ValueError: If an action is not allowed, or returns are endless.

    Example:
        >>> env = gym.make("PerishableInventory-v0", demand=[5])
        >>> round(falp.evaluate(falp.BaseStock(20).fit(env), env, episodes=10).mean)
        -2005
    """
    if not checks.flag("average", average) and steps is not None:
        raise ValueError("steps applies only with average=True; leave it out")
    episodes = checks.whole("episodes", episodes, 1, 100_000_000)
    seed, steps = checks.optional_whole("seed", seed, 0), checks.optional_whole("steps", steps)
    try:
        problem = problem_for_policy(policy, env, discount, "policy", 1.0 if average else None)
    except NoModel:
        if not isinstance(env, gym.Env):
            raise
        discount = discount or own_discount(env) or _discount_of(policy) or 1.0
        return _by_stepping(
            policy, Stepped(env, check_discount(discount, None)), episodes, seed, average, steps
        )
    endless = problem.effective_horizon == np.inf and problem.state_rows.count == np.inf
    if endless and not average and time_limit_of(env) is not None:
        return _by_stepping(policy, Stepped(env, 1.0), episodes, seed, average, steps)
    decide = Foreign(policy, problem, "policy")
    if average:
        slow = 10 * problem.effective_horizon if problem.discount < 1 else 0
        steps = steps or max(_AVERAGE_STEPS, round(slow))
        return long_run_means(decide, problem, episodes, steps, seed, Purpose.EVALUATION)
    return simulate(decide, problem, episodes, seed, Purpose.EVALUATION)


def problem_for_policy(
    policy: Any, env: Any, discount: float | None, name: str, fallback: float | None = None
) -> Problem:
    """The problem of `env`, which borrows the policy's discount if it has none."""
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"{name} must have a predict method, as agents do; got {policy!r:.80}")
    return problem_of(env, discount, fallback=_discount_of(policy) or fallback)


def _discount_of(policy: Any) -> float | None:
    return getattr(getattr(policy, "model", None), "discount", getattr(policy, "gamma", None))


def _by_stepping(
    policy: Predictor,
    env: Stepped,
    episodes: int,
    seed: int | None,
    average: bool,
    steps: int | None,
) -> Score:
    foreign, rng = Foreign(policy, env, "policy"), stream(Purpose.EVALUATION, seed)
    limit = env.time_limit or _EPISODE_STEPS
    if env.discount < 1 and not average:
        limit = min(limit, math.ceil(math.log(_NEGLIGIBLE_DISCOUNT) / math.log(env.discount)))

    def episode(limit: int) -> Transitions:
        memory = foreign.memory(np.zeros((1, env.state_rows.size)))
        return env.episode(lambda state: memory.decide(state, np.arange(1)), rng, limit)[0]

    def long_run_mean(counted: int) -> float:
        rewards, total = np.empty(0), counted + counted // 4
        while len(rewards) < total:
            rewards = np.append(rewards, episode(min(limit, total - len(rewards))).rewards)
        return float(rewards[-counted:].mean())

    if average:
        return Score.of(np.array([long_run_mean(steps or _AVERAGE_STEPS) for _ in range(episodes)]))
    return Score.of(
        np.array([discounted_total(episode(limit), env.discount) for _ in range(episodes)])
    )


def simulate(
    decide: Behaviour,
    problem: Problem,
    episodes: int,
    seed: int | None,
    purpose: Purpose,
    negligible: float = _NEGLIGIBLE_DISCOUNT,
    mean_rewards: bool = False,
) -> Score:
    if problem.effective_horizon == np.inf:
        steps = _EPISODE_STEPS
    else:
        steps = problem.horizon or math.ceil(math.log(negligible) / math.log(problem.discount))
    if steps > _MAX_STEPS:
        raise ValueError(f"discount {problem.discount} needs {steps:,} steps an episode; lower it")
    blocks = [
        _returns(
            decide,
            problem,
            min(_BLOCK, episodes - first),
            steps,
            stream(purpose, seed, first),
            mean_rewards,
        )
        for first in range(0, episodes, _BLOCK)
    ]
    return Score.of(np.concatenate(blocks))


def _returns(
    decide: Behaviour,
    problem: Problem,
    count: int,
    steps: int,
    rng: np.random.Generator,
    mean_rewards: bool,
) -> Array:
    starts, returns = problem.model.initial_states(count, rng), np.zeros(count)
    endless = problem.effective_horizon == np.inf
    for step in rollout(
        problem, decide, starts, common_noise(problem, rng, count), steps, mean_rewards
    ):
        weights: float | Array = problem.discount**step.time
        if endless and step.time > 0.99 * steps and step.rewards.any():
            raise ValueError(
                f"discount is 1, but an episode is still earning after {step.time:,} steps. Pass a "
                "discount below 1, or average=True."
            )
        if step.time == steps - 1 and problem.horizon is None and not endless:
            # Cutting the path off would bias its return, so the last reward is taken to go on.
            weights = np.where(step.terminated, weights, weights / (1 - problem.discount))
        returns[step.paths] += weights * step.rewards
    return returns


def long_run_means(
    decide: Behaviour, problem: Problem, paths: int, steps: int, seed: int | None, purpose: Purpose
) -> Score:
    """Each path's mean reward over `steps`, after a warm-up. A path that ends starts again."""
    warm_up, blocks = steps // 4, []
    for first in range(0, paths, _BLOCK):
        count, rng = min(_BLOCK, paths - first), stream(purpose, seed, first)
        restarts, totals = stream(purpose, seed, first, 1), np.zeros(count)
        starts, noise = problem.model.initial_states(count, rng), common_noise(problem, rng, count)
        for step in rollout(problem, decide, starts, noise, warm_up + steps):
            totals += step.rewards * (step.time >= warm_up)
            if step.terminated.any():
                step.restart(
                    step.terminated, problem.model.initial_states(step.terminated.sum(), restarts)
                )
        blocks.append(totals / steps)
    return Score.of(np.concatenate(blocks))
