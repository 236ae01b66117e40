"""Three hundred machines share 40 repair crews: a policy, its proved gap, and a crew's worth."""

import numpy as np

import falp

rng, wear = np.random.default_rng(0), np.arange(6)
machines = []
for rate, repair, running in rng.uniform([0.2, 400, 1000], [0.7, 2000, 5000], (30, 3)):
    run = (1 - rate) * np.eye(6) + rate * np.eye(6)[np.minimum(wear + 1, 5)]
    renew = np.eye(6)[0 * wear]
    costs = np.column_stack([running * (wear / 5) ** 2, np.full(6, repair)])
    machines += [falp.TableModel([run, renew], -costs, discount=0.9)] * 10  # ten of each kind

fleet = falp.Coupled(machines, usage=[[0, 1]] * len(machines), capacity=40)
agent = falp.SelfGuidedFALP().fit(fleet)
score, limit = falp.evaluate(agent, fleet, episodes=100), falp.bound(agent, fleet)
print(f"cost {-score.mean:,.0f} ± {score.stderr:,.0f}; no policy costs under {-limit.value:,.0f}")
print(f"one more crew would save about {limit.details['price']:,.0f} in each period")
