"""`evaluate`: score a policy in a model, in an environment's real steps, or from a log."""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np

from falp.agents.core.fit import Predictor
from falp.agents.core.streams import Purpose, stream
from falp.agents.core.transitions import Transitions
from falp.agents.from_steps.off_policy import estimated_score
from falp.agents.simulation.foreign import Foreign, as_predictor
from falp.agents.simulation.rollouts import (
    EPISODE_STEPS,
    LONGER,
    NEGLIGIBLE_DISCOUNT,
    Score,
    are_late,
    discount_of,
    extrapolation,
    long_run_means,
    simulate,
)
from falp.agents.simulation.stepping import Stepped, own_discount
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.simulator import SimulatorModel
from falp.envs.adapters.wrappers import NoModel, time_limit_of, without_recoders
from falp.envs.core import Array
from falp.envs.core.checker import check_discount
from falp.utils import checks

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

    Equal seeds give every policy equal noise, on paths that no fit has seen. With a discount,
    episodes run until they terminate or their rewards have died out, whatever the time limit. With
    `discount=1`, the score is an episode's total, and the time limit ends the episode.

    An environment with no model is stepped instead, and its time limit always ends an episode.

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
    fallback = discount_of(policy) or (1.0 if average else None)
    inner, recoders = without_recoders(env)
    try:
        # An environment whose wrappers recode it can be scored with no discount.
        if recoders and discount is None:
            fallback = fallback or 1.0
        problem = problem_of(inner, discount, fallback)
    except NoModel:
        if not isinstance(env, gym.Env):
            raise
        if discount is None:
            discount = own_discount(env) or discount_of(policy) or 1.0
        return _by_stepping(
            policy, Stepped(env, check_discount(discount, None)), episodes, seed, average, steps
        )
    time_limit = time_limit_of(env) if problem.discount == 1 and not average else None
    if time_limit and isinstance(problem.model, SimulatorModel):
        # The real steps are no slower than its own, and keep the state in full precision.
        return _by_stepping(policy, Stepped(env, 1.0), episodes, seed, average, steps)
    decide = Foreign(policy, problem, "policy", recoders)
    if average:
        slow = 10 * problem.effective_horizon if problem.discount < 1 else 0
        steps = steps or max(_AVERAGE_STEPS, round(slow))
        return long_run_means(decide, problem, episodes, steps, seed, Purpose.EVALUATION)
    return simulate(decide, problem, episodes, seed, Purpose.EVALUATION, time_limit=time_limit)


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
    foreign = Foreign(policy, env, "policy")
    rng = stream(Purpose.EVALUATION, seed)
    limit = env.time_limit or EPISODE_STEPS

    def episode(limit: int, rng: np.random.Generator = rng) -> Transitions:
        memory = foreign.memory(np.zeros((1, env.state_rows.size)))
        return env.episode(lambda state: memory.decide(state, np.arange(1)), rng, limit)[0]

    def total() -> float:
        if env.discount == 1:
            return episode(limit).rewards.sum()
        length = math.ceil(math.log(NEGLIGIBLE_DISCOUNT, env.discount))
        start = copy.deepcopy(rng)
        rewards = discounted(episode(min(length, limit)))
        if len(rewards) == length < limit and are_late(np.abs(rewards), env.discount):
            rewards = discounted(taken := episode(min(LONGER * length, limit), start))
            if len(rewards) == LONGER * length < limit and not taken.terminated[-1]:
                return rewards.sum() + rewards[-length:].sum() * extrapolation(np.abs(rewards))
        return rewards.sum()

    def discounted(taken: Transitions) -> Array:
        return taken.rewards * env.discount ** np.arange(len(taken))

    def long_run_mean(counted: int) -> float:
        rewards = np.empty(0)
        total = counted + counted // 4
        while len(rewards) < total:
            rewards = np.append(rewards, episode(min(limit, total - len(rewards))).rewards)
        return float(rewards[-counted:].mean())

    if average:
        return Score.of(np.array([long_run_mean(steps or _AVERAGE_STEPS) for _ in range(episodes)]))
    return Score.of(np.array([total() for _ in range(episodes)]))
