"""A training loop: add a batch of features, then look at the policy."""

import gymnasium as gym

import falp

env = gym.make("PerishableInventory-v0", instance="3d-5")
agent = falp.SelfGuidedFALP(batch_size=15, n_constraints=30_000, seed=0)

for _ in range(4):
    record = agent.partial_fit(env).history[-1]
    score = falp.evaluate(agent, env, episodes=100, seed=1)
    print(f"{record.n_features} features, {record.seconds:.1f} s: cost {-score.mean:.1f}")

# Paths that guided a choice flatter the result, so the final figure uses another seed.
score = falp.evaluate(agent, env, episodes=400, seed=2)
print(f"final cost {-score.mean:.1f} ± {score.stderr:.1f}")
