"""The discounted return of a policy, on common random numbers."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.model import Model, uniforms
from falp.envs.resolve import model_of

Behaviour = Callable[[Array], Array]

_BLOCK = 10_000
_NEGLIGIBLE_DISCOUNT = 1e-4
_MAX_STEPS = 1_000_000
_STREAMS = ("evaluation", "validation", "bound", "fit")


@dataclass(frozen=True, eq=False)
class Score:
    """The mean discounted return, its standard error, and each episode's return."""

    mean: float
    stderr: float
    returns: Array = field(repr=False)

    @classmethod
    def of(cls, returns: Array) -> "Score":
        spread = returns.std(ddof=1) if len(returns) > 1 else math.nan
        return cls(float(returns.mean()), float(spread / math.sqrt(len(returns))), returns)


def stream(purpose: str, seed: int | None, *keys: int) -> np.random.Generator:
    """A generator that shares nothing with those for other purposes, even at an equal seed."""
    spawn_key = (_STREAMS.index(purpose), *keys)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=spawn_key))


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
    `discount` defaults to the problem's or, if it has none, to the policy's.
    """
    model = model_for_policy(policy, env, discount, "policy")
    episodes = checks.whole("episodes", episodes, 1, 100_000_000)
    seed = checks.optional_whole("seed", seed, 0)
    return simulate(behaviour_of(policy, model, "policy"), model, episodes, seed, "evaluation")


def model_for_policy(policy: Any, env: Any, discount: float | None, name: str) -> Model:
    """The model of `env`, which borrows the policy's discount if it has none."""
    if not callable(getattr(policy, "predict", None)):
        raise ValueError(f"{name} must have a predict method, as agents do; got {policy!r:.80}")
    own = getattr(getattr(policy, "model", None), "discount", getattr(policy, "gamma", None))
    return model_of(env, discount, fallback=own)


def behaviour_of(policy: Any, model: Model, name: str) -> Behaviour:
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
    purpose: str,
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
    states = np.asarray(model.initial_states(count, rng), dtype=float)
    returns, running = np.zeros(count), np.arange(count)
    for step in range(steps):
        # Ended episodes draw too, so that no policy shifts another episode's noise.
        noise = model.noise(uniforms(rng, (count, model.noise_dim))[running])
        states, rewards, terminated = model.step(states, decide(states), noise)
        returns[running] += model.discount**step * rewards
        states, running, rewards = states[~terminated], running[~terminated], rewards[~terminated]
        if not len(running):
            break
    if model.horizon is None:
        # The last reward stands in for the faint remainder, which removes the cut-off's bias.
        returns[running] += model.discount**steps / (1 - model.discount) * rewards
    return returns
