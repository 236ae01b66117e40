"""A price interval for a Bermudan put on a basket of three unequal, correlated assets."""

import gymnasium as gym

import falp

env = gym.make(
    "KnockOutBermudan-v0",
    payoff="basket-put",
    n_assets=3,
    spot=[95, 100, 110],
    volatility=[0.15, 0.25, 0.35],
    correlation=0.4,
    strike=105,
    barrier=150,
    maturity=1,
    exercise_dates=6,
)
agent = falp.AdaptiveFALP(seed=0).fit(env)

low = falp.evaluate(agent, env, episodes=200_000, seed=1)  # what a real policy earns
high = falp.bound(agent, env, seed=1)  # what no policy can beat
print(f"95% price interval: {low.mean - 2 * low.stderr:.3f} to {high.value + 2 * high.stderr:.3f}")
