"""An ordering policy from a history of daily sales."""

import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

import falp

# Simulated sales stand in for yours: any list, array or pandas Series will do.
sales = np.random.default_rng(0).negative_binomial(3, 0.02, size=365)

env = gym.make(
    "PerishableInventory-v0",
    demand=sales,
    lifetime=3,
    lead_time=2,
    max_order=500,
    max_backlog=0,  # unmet demand is lost
    order_cost=2,
    holding_cost=0.1,
    disposal_cost=0.5,
    backlog_cost=0,
    lost_sale_cost=8,
)
agent = falp.AdaptiveFALP(seed=0).fit(env)

ours = falp.evaluate(agent, env, episodes=2000, seed=1)
rule = falp.evaluate(falp.BaseStock().fit(env), env, episodes=2000, seed=1)
saving = falp.Score.of(ours.returns - rule.returns)  # equal seeds mean equal demands
print(f"cost {-ours.mean:.0f}; saving over base-stock {saving.mean:.1f} ± {saving.stderr:.1f}")

with tempfile.TemporaryDirectory() as folder:
    agent.save(Path(folder) / "ordering.npz")
    policy = falp.load(Path(folder) / "ordering.npz")
# Stock that expires in 1, 2 and 3 days, then the order that arrives tomorrow.
print(f"order today: {policy.act([20, 90, 160, 140])[0]:.0f}")
