"""Learning with no model: estimates from a log, and a supply chain that others wrote."""

import time
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.baselines.base_stock import BaseStock
from falp.agents.evaluate import evaluate
from falp.agents.from_steps.rounds import collect
from falp.agents.simulation.returns import Score
from falp.agents.simulation.stepping import Stepped
from falp.agents.transitions import joined
from falp.benchmarks.problems import make_env
from falp.benchmarks.roster import make_agent
from falp.envs.core import Array

_STEPS, _SEEDS, _EPISODES = 20_000, range(3), 200
# The best of 20 settings, with another seed. Unless its episodes end, PPO loses money here.
_PPO = "ppo(episodic=true,n_steps=30,discount=0.9,gae_lambda=1.0,log_std=-1)"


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
    rows = [[f"constant {constant.action}", "", _text(_score(constant, env), ".0f"), ""]]
    for spec, steps in ("adaptive", _STEPS), (_PPO, _STEPS), (_PPO, 10 * _STEPS):
        scores, seconds = [], []
        for seed in _SEEDS:
            agent, started = make_agent(spec, env, seed, steps), time.perf_counter()
            agent.fit(env, **{} if spec == _PPO else {"steps": steps})
            seconds.append(time.perf_counter() - started)
            scores.append(_text(_score(agent, env), ".0f"))
        rows.append(
            [spec.split("(")[0], f"{steps:,}", ", ".join(scores), f"{np.median(seconds):.0f}"]
        )
    return pd.DataFrame(rows, columns=["agent", "steps", "profit, by seed", "fit (s)"])


class _Constant:
    def __init__(self, action: Any) -> None:
        self.action = np.array(action)

    def predict(self, obs: Array) -> tuple[Array, None]:
        return np.tile(self.action, (len(obs), 1)), None


def _best_constant(env: Any) -> _Constant:
    """A coarse grid, and then steps of one to the best neighbour, on episodes of their own."""

    def best_of(actions: Any, episodes: int) -> _Constant:
        allowed = [_Constant(each) for each in actions if np.array(each) in env.action_space]
        return max(allowed, key=lambda rule: evaluate(rule, env, episodes, 1, discount=1).mean)

    best = best_of(product(*(range(0, high + 1, 10) for high in env.action_space.high)), 2)
    while True:
        near = best_of(best.action + list(product((0, -1, 1), repeat=len(best.action))), 30)
        if np.array_equal(near.action, best.action):
            return best
        best = near


def _score(policy: Any, env: Any) -> Score:
    return evaluate(policy, env, _EPISODES, discount=1)


def _text(score: Score, form: str) -> str:
    return f"{score.mean:{form}} ± {score.stderr:{'.2g' if 'g' in form else form}}"
