"""The price and Greeks of a Bermudan put on a basket of three unequal, correlated assets."""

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
result = falp.price(env, seed=0)
print(f"price {result.value:.3f}, 95% interval {result.low:.3f} to {result.high:.3f}")
for asset, (delta, error) in enumerate(zip(result.delta, result.delta_stderr, strict=True), 1):
    print(f"asset {asset}: delta {delta:.4f} ± {error:.4f}")
print("exercise at date 3, with all prices at 80?", bool(result.agent.act([80, 80, 80, 0, 3])))
