"""`evaluate`: score a policy in a model, in an environment's real steps, or from a log."""

from typing import Any

from falp.agents.core.transitions import Transitions
from falp.agents.from_steps.off_policy import estimated_score
from falp.agents.simulation.foreign import as_predictor
from falp.agents.simulation.rollouts import Score, discount_of
from falp.agents.simulation.trial import Trial
from falp.envs.core.checker import check_discount
from falp.utils import checks

MAX_EPISODES = 100_000_000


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
    require_average_for(steps, average)
    episodes = checks.whole("episodes", episodes, 1, MAX_EPISODES)
    seed, steps = checks.optional_whole("seed", seed, 0), checks.optional_whole("steps", steps)
    policy = as_predictor(policy, "policy")
    if is_log(env):
        if average:
            raise ValueError("average needs an environment or a model; pass a discount with a log")
        return estimated_score(policy, env, log_discount(policy, discount), episodes, seed)
    return Trial.of(policy, env, discount, average).run(episodes, seed, steps)


def is_log(env: Any) -> bool:
    return isinstance(env, Transitions) and env.model is None


def log_discount(policy: Any, discount: float | None) -> float:
    if (discount := discount_of(policy) if discount is None else discount) is None:
        raise ValueError("A log has no discount factor; pass discount=0.99, say")
    return check_discount(discount, None)


def require_average_for(steps: int | None, average: bool) -> None:
    if not checks.flag("average", average) and steps is not None:
        raise ValueError("steps applies only with average=True; leave it out")
