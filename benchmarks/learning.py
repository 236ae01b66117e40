"""Measurements on environments that others wrote: classic control, logs, and a supply chain."""

import time
from collections.abc import Callable
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.baselines.base_stock import BaseStock
from falp.agents.core.evaluate import evaluate
from falp.agents.core.transitions import joined
from falp.agents.from_steps.rounds import collect
from falp.agents.simulation.rollouts import Score
from falp.agents.simulation.stepping import Stepped
from falp.benchmarks.problems import make_env
from falp.benchmarks.roster import make_agent
from falp.envs.core import Array

_CONTROL_AGENTS = "adaptive(discount=0.99)", "falp(discount=0.99)"
_CONTROL_PPO, _CONTROL_STEPS, _CONTROL_EPISODES = "ppo(discount=0.99,gae_lambda=0.95)", 500_000, 100
_STEPS, _SEEDS, _EPISODES = 20_000, range(3), 200
# The best of eight settings, with another seed.
_PPO = "ppo(episodic=true,n_steps=60,batch_size=120,discount=0.9,log_std=-1)"


def control_table() -> pd.DataFrame:
    """Our agents use the model. All policies then run in the real environment, on equal seeds."""
    rows = []
    for env_id in ("Pendulum-v1", "MountainCar-v0"):
        env, row = gym.make(env_id), {"environment": env_id}
        for spec in (*_CONTROL_AGENTS, _CONTROL_PPO):
            agent, seconds = _fitted(spec, env, 0, _CONTROL_STEPS)
            score = evaluate(agent, env, _CONTROL_EPISODES, discount=1)
            row[spec.split("(")[0]] = f"{_text(score, '.0f')} in {seconds:.0f} s"
        rows.append(row)
    return pd.DataFrame(rows)


def log_estimates() -> pd.DataFrame:
    """Each log comes from one policy with noise on its actions. Another policy is scored on it."""
    lake, pendulum, shop = gym.make("FrozenLake-v1"), gym.make("Pendulum-v1"), make_env("3d-1", {})
    cases: dict[str, tuple[Any, Any, Any]] = {
        "FrozenLake-v1": (lake, AdaptiveFALP(discount=0.9), AdaptiveFALP(discount=0.99)),
        "Pendulum-v1": (pendulum, AdaptiveFALP(discount=0.95), AdaptiveFALP(discount=0.99)),
        "3d-1": (shop, BaseStock(), AdaptiveFALP()),
    }
    rows = []
    for name, (env, logger, policy) in cases.items():
        behaviour, discount = logger.fit(env).fitted.policy, policy.fit(env).model.discount
        truth = evaluate(policy, env, 5000, seed=len(_SEEDS))
        for seed in _SEEDS:
            stepped = Stepped(env, discount, _STEPS)
            collect(stepped, behaviour, _STEPS, np.random.default_rng(seed))
            log = joined(*stepped.episodes)
            estimate = evaluate(policy, log, 300, seed, discount=discount)
            error = 100 * (estimate.mean - truth.mean) / abs(truth.mean)
            rows.append([name, seed, _text(truth, ".4g"), _text(estimate, ".4g"), f"{error:+.1f}"])
    return pd.DataFrame(rows, columns=["problem", "log", "true return", "estimate", "error (%)"])


def supply_chain() -> pd.DataFrame:
    """The chain with backlogs from `or-gym-inventory`, scored by an episode's total profit."""
    from or_gym_inventory.inventory_management import InvManagementBacklogEnv

    env = InvManagementBacklogEnv()
    constant = _best_constant(env)
    rows = [[f"constant {constant}", "", _text(_score(_always(constant), env), ".0f"), ""]]
    for spec, steps in ("adaptive", _STEPS), (_PPO, _STEPS), (_PPO, 10 * _STEPS):
        options = {} if spec == _PPO else {"steps": steps}
        fits = [_fitted(spec, env, seed, steps, options) for seed in _SEEDS]
        scores = ", ".join(_text(_score(agent, env), ".0f") for agent, _ in fits)
        seconds = np.median([seconds for _, seconds in fits])
        rows.append([spec.split("(")[0], f"{steps:,}", scores, f"{seconds:.0f}"])
    return pd.DataFrame(rows, columns=["agent", "steps", "profit, by seed", "fit (s)"])


def _fitted(spec: str, env: Any, seed: int, steps: int, options: Any = None) -> tuple[Any, float]:
    agent, started = make_agent(spec, env, seed, steps), time.perf_counter()
    return agent.fit(env, **options or {}), time.perf_counter() - started


def _always(action: Array) -> Callable[[Array], Array]:
    return lambda observations: np.tile(action, (len(observations), 1))


def _best_constant(env: Any) -> Array:
    """A coarse grid, and then steps of one to the best neighbour, on episodes of their own."""

    def best_of(actions: Any, episodes: int) -> Array:
        allowed = [each for each in map(np.array, actions) if each in env.action_space]
        return max(allowed, key=lambda a: evaluate(_always(a), env, episodes, 1, discount=1).mean)

    best = best_of(product(*(range(0, high + 1, 10) for high in env.action_space.high)), 2)
    while True:
        near = best_of(best + list(product((0, -1, 1), repeat=len(best))), 30)
        if np.array_equal(near, best):
            return best
        best = near


def _score(policy: Any, env: Any) -> Score:
    return evaluate(policy, env, _EPISODES, discount=1)


def _text(score: Score, form: str) -> str:
    return f"{score.mean:{form}} ± {score.stderr:{'.2g' if 'g' in form else form}}"
