"""Network revenue management: accept or refuse each request for seats on a hub's flights."""

import gymnasium as gym
import numpy as np

import falp


class Airline(falp.Model):
    """The state is the seats left on each leg, the product that is asked for, and the date."""

    action_space, discount = gym.spaces.Discrete(2), 1.0

    def __init__(self, spokes=3, dates=60, seats=9):
        rng, legs = np.random.default_rng(0), np.eye(2 * spokes)
        inbound, outbound = legs[:spokes], legs[spokes:]
        through = [inbound[a] + outbound[b] for a, b in np.argwhere(~np.eye(spokes, dtype=bool))]
        routes = np.vstack([legs, through])
        cheap = rng.uniform(60, 120, len(routes)) * routes.sum(axis=1) ** 0.8
        self.uses, self.fares = np.vstack([routes, routes]), np.append(cheap, 4 * cheap)
        self.horizon, self.seats = dates, np.full(len(legs), seats)
        self.observation_space = gym.spaces.MultiDiscrete([*self.seats + 1, len(self.fares), dates])

    def request(self, dates, uniform):
        """Any route is as likely as another, and full fares grow likelier towards departure."""
        routes = len(self.fares) // 2
        route, rest = np.divmod(uniform * routes, 1)
        return route + routes * (rest < 0.6 * dates / self.horizon)

    def initial_states(self, count, rng):
        products = self.request(0, rng.random(count))
        return np.column_stack([np.tile(self.seats, (count, 1)), products, np.zeros(count)])

    def step(self, states, actions, noise):
        seats, product, dates = states[:, :-2], states[:, -2].astype(int), states[:, -1] + 1
        sold = (actions[:, 0] == 1) & (seats >= self.uses[product]).all(axis=1)
        left, ended = seats - sold[:, None] * self.uses[product], dates == self.horizon
        following = np.column_stack([left, self.request(dates, noise[:, 0]), dates - ended])
        return following, sold * self.fares[product], ended


class FirstComeFirstServed:
    def predict(self, obs):
        return np.ones(len(obs), dtype=int), None


model = Airline()
agent = falp.AdaptiveFALP(exact=False).fit(model)
ours, simple = (falp.evaluate(policy, model, 2000) for policy in (agent, FirstComeFirstServed()))
gain = falp.Score.of(ours.returns - simple.returns)
print(f"revenue {ours.mean:.0f}, which is {gain.mean:.0f} ± {gain.stderr:.0f} more than by selling")
print("to whoever comes first")
