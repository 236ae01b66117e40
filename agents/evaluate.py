"""`evaluate`: score a policy in a model, in an environment's real steps, or from a log."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from falp.agents.fit import Predictor
from falp.agents.from_steps.off_policy import estimated_score
from falp.agents.runtime.streams import Purpose, stream
from falp.agents.simulation.foreign import Foreign, as_predictor
from falp.agents.simulation.rollouts import (
    EPISODE_STEPS,
    NEGLIGIBLE_DISCOUNT,
    Score,
    discount_of,
    long_run_means,
    simulate,
)
from falp.agents.simulation.stepping import Stepped, discounted_total, own_discount, time_limit_of
from falp.agents.transitions import Transitions
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import NoModel
from falp.envs.core import checks
from falp.envs.core.checker import check_discount

_AVERAGE_STEPS = 2000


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
    """Simulate a policy from the problem's start.

    Equal seeds give every policy equal noise, on paths that no fit has seen. Episodes run until
    they terminate or the discount has died out, whatever the environment's time limit.

    An environment with no model is stepped instead, and its time limit then ends an episode. So is
    one with a time limit and continuous states at `discount=1`, which gives an episode's total.

    From a log, the score is only an estimate, and is marked as one. The policy runs in models that
    are learned from the log, and a warning says if it goes where the log does not.

    Args:
        policy: An agent, anything else with stable-baselines3's `predict`, or a function from a
            batch of observations to actions.
        env: An environment, a model, or a log from `Transitions.from_arrays`.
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

    Examples:
        >>> env = gym.make("PerishableInventory-v0", demand=[5])
        >>> round(falp.evaluate(falp.BaseStock(20).fit(env), env, episodes=10).mean)
        -2005
    """
    if not checks.flag("average", average) and steps is not None:
        raise ValueError("steps applies only with average=True; leave it out")
    episodes = checks.whole("episodes", episodes, 1, 100_000_000)
    seed, steps = checks.optional_whole("seed", seed, 0), checks.optional_whole("steps", steps)
    policy = as_predictor(policy, "policy")
    if isinstance(env, Transitions) and env.model is None:
        if average:
            raise ValueError("average needs an environment or a model; pass a discount with a log")
        return _from_log(policy, env, episodes, seed, discount)
    try:
        problem = problem_of(
            env, discount, fallback=discount_of(policy) or (1.0 if average else None)
        )
    except NoModel:
        if not isinstance(env, gym.Env):
            raise
        if discount is None:
            discount = own_discount(env) or discount_of(policy) or 1.0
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


def _from_log(
    policy: Any, log: Transitions, episodes: int, seed: int | None, discount: float | None
) -> Score:
    if (discount := discount_of(policy) if discount is None else discount) is None:
        raise ValueError("A log has no discount factor; pass discount=0.99, say")
    return estimated_score(policy, log, check_discount(discount, None), episodes, seed)


def _by_stepping(
    policy: Predictor,
    env: Stepped,
    episodes: int,
    seed: int | None,
    average: bool,
    steps: int | None,
) -> Score:
    foreign, rng = Foreign(policy, env, "policy"), stream(Purpose.EVALUATION, seed)
    limit = env.time_limit or EPISODE_STEPS
    if env.discount < 1 and not average:
        limit = min(limit, math.ceil(math.log(NEGLIGIBLE_DISCOUNT) / math.log(env.discount)))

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
