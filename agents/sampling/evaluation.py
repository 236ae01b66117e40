"""The discounted return of a policy, on common random numbers."""

import inspect
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from falp.agents.common.protocols import Behaviour, Predictor
from falp.agents.common.streams import Purpose, stream
from falp.agents.sampling.rollouts import common_noise, rollout
from falp.envs.adapters.resolve import model_of
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

_BLOCK = 10_000
_NEGLIGIBLE_DISCOUNT = 1e-4
_MAX_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Score:
    """What `evaluate` returns.

    Attributes:
        mean: The mean discounted return.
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
) -> Score:
    """Simulate any object with stable-baselines3's `predict` from the problem's start.

    Equal seeds give every policy equal noise, on paths that no fit has seen. Episodes run until
    they terminate or the discount has died out, whatever the environment's time limit.

    Args:
        policy: An agent, or anything else with a batched `predict`.
        env: An environment or a model.
        episodes: The number of paths.
        seed: Decides the paths; None draws fresh ones.
        discount: Defaults to the problem's or, if it has none, to the policy's.

    Returns:
        A `Score`.

    Raises:
        ValueError: If `env` has no model, or an action is not in the action space.

    Example:
        >>> env = gym.make("PerishableInventory-v0", demand=[5])
        >>> round(falp.evaluate(falp.BaseStock(20).fit(env), env, episodes=10).mean)
        -2005
    """
    model = model_for_policy(policy, env, discount, "policy")
    episodes = checks.whole("episodes", episodes, 1, 100_000_000)
    seed = checks.optional_whole("seed", seed, 0)
    decide = behaviour_of(policy, model, "policy")
    return simulate(decide, model, episodes, seed, Purpose.EVALUATION)


def model_for_policy(policy: Any, env: Any, discount: float | None, name: str) -> Model:
    """The model of `env`, which borrows the policy's discount if it has none."""
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"{name} must have a predict method, as agents do; got {policy!r:.80}")
    own = getattr(getattr(policy, "model", None), "discount", getattr(policy, "gamma", None))
    return model_of(env, discount, fallback=own)


def behaviour_of(policy: Predictor, model: Model, name: str) -> Behaviour:
    """An object with `predict`, as a function from rows of states to checked rows of actions."""
    options = {"deterministic": True}
    try:
        inspect.signature(policy.predict).bind(None, **options)
    except (TypeError, ValueError):
        options = {}

    def decide(states: Array) -> Array:
        answer = policy.predict(model.state_rows.emit(states), **options)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise ValueError(f"{name}.predict must return (actions, state), as in SB3")
        actions = answer[0]
        return model.action_rows.parse_exactly(actions, len(states), f"{name}'s action")

    return decide


def simulate(
    decide: Behaviour,
    model: Model,
    episodes: int,
    seed: int | None,
    purpose: Purpose,
    negligible: float = _NEGLIGIBLE_DISCOUNT,
) -> Score:
    steps = model.horizon or math.ceil(math.log(negligible) / math.log(model.discount))
    if steps > _MAX_STEPS:
        raise ValueError(f"discount {model.discount} needs {steps:,} steps an episode; lower it")
    blocks = [
        _returns(decide, model, min(_BLOCK, episodes - first), steps, stream(purpose, seed, first))
        for first in range(0, episodes, _BLOCK)
    ]
    return Score.of(np.concatenate(blocks))


def _returns(
    decide: Behaviour, model: Model, count: int, steps: int, rng: np.random.Generator
) -> Array:
    starts, returns = model.initial_states(count, rng), np.zeros(count)
    for step in rollout(model, decide, starts, common_noise(model, rng, count), steps):
        weights: float | Array = model.discount**step.time
        if step.time == steps - 1 and model.horizon is None:
            # The last reward stands in for the faint remainder, which removes the cut-off's bias.
            weights = np.where(step.terminated, weights, weights / (1 - model.discount))
        returns[step.paths] += weights * step.rewards
    return returns
