"""Our agents beside PPO on Gymnasium's classic control, with its model.

Every policy runs in the real environment, with its time limit, from the same starting states.
"""

import time

import gymnasium as gym
import pandas as pd

from falp.agents.evaluate import evaluate
from falp.agents.runtime.jobs import Failed, run_jobs
from falp.benchmarks.roster import make_agent

_ENVIRONMENTS = ("Pendulum-v1", "MountainCar-v0")
_DISCOUNT = 0.99
_EPISODES = 100
_STEPS = 500_000
_AGENTS = {
    "adaptive": f"adaptive(discount={_DISCOUNT})",
    "falp": f"falp(discount={_DISCOUNT})",
    "ppo": f"ppo(discount={_DISCOUNT}, gae_lambda=0.95)",
}


def compare(env_id: str) -> dict[str, str]:
    env, row = gym.make(env_id), {"environment": env_id}
    for name, spec in _AGENTS.items():
        agent, started = make_agent(spec, env, 0, _STEPS), time.perf_counter()
        agent.fit(env)
        seconds = time.perf_counter() - started
        score = evaluate(agent, env, _EPISODES, discount=1)
        row[name] = f"{score.mean:.0f} ± {score.stderr:.0f} in {seconds:.0f} s"
    return row


def control_table() -> pd.DataFrame:
    rows = dict(run_jobs(compare, _ENVIRONMENTS, 2, None))
    if failures := [row.reason for row in rows.values() if isinstance(row, Failed)]:
        raise RuntimeError(failures[0])
    return pd.DataFrame([rows[env_id] for env_id in _ENVIRONMENTS])
