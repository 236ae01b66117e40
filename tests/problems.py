"""Small problems, and independent answers to them, that the tests share."""

import gymnasium as gym
import numpy as np
from scipy import linalg, stats

import falp

INVENTORY, OPTION = "PerishableInventory-v0", "KnockOutBermudan-v0"
SMALL = {"n_features": 30, "n_constraints": 3000}
SMALL_ADAPTIVE = {"n_features": 30, "rollout_steps": 200_000, "iterations": 6}


def inventory(**arguments):
    return gym.make(INVENTORY, **arguments)


def option(**arguments):
    return gym.make(OPTION, **arguments)


def short_option(**arguments):
    return option(**{"n_assets": 2, "exercise_dates": 4} | arguments)


def start(env):
    return env.reset(seed=0)[0]


def observations(env, count=40):
    return falp.sample_transitions(env, count, seed=9, discount=0.9).states.astype(np.float32)


def shortfall(agent, rival, env, episodes=1000):
    """How much less `agent` earns than `rival` on the same paths, as a share."""
    ours, theirs = (falp.evaluate(each, env, episodes, seed=3).mean for each in (agent, rival))
    return (theirs - ours) / abs(theirs)


class Constant:
    def __init__(self, action):
        self.action = action

    def predict(self, obs, state=None, episode_start=None, deterministic=True):
        return np.full(len(obs), self.action), None


class Bumps(falp.Features):
    def draw(self, count, dim, rng):
        return rng.normal(size=(count, dim))

    def evaluate(self, points, parameters):
        return np.exp(-((points[:, None] - parameters) ** 2).sum(axis=2) / 20)


def paper_step(state, order, demand, p):
    """Section 6.1, written out entry by entry."""
    life, s = p["lifetime"], [*state, order]
    unmet, floor = max(demand - s[0], 0), -p["max_backlog"]
    first = max(-unmet, floor) + s[1] if life == 1 else max(s[1] - unmet, floor - sum(s[2:life]))
    cost = (
        p["discount"] ** p["lead_time"] * p["order_cost"] * order
        + p["holding_cost"] * max(sum(s[1:life]) - unmet, 0)
        + p["disposal_cost"] * max(s[0] - demand, 0)
        + p["backlog_cost"] * max(demand - sum(s[:life]), 0)
        + p["lost_sale_cost"] * max(floor + demand - sum(s[:life]), 0)
    )
    return [first, *s[2:]], cost


def random_parameters(seed):
    rng = np.random.default_rng(seed)
    costs = ("order_cost", "holding_cost", "disposal_cost", "backlog_cost", "lost_sale_cost")
    demands = [stats.gamma(2, scale=2), stats.poisson(4), [0, 0, 0, 2.5, 15]]
    return dict(zip(costs, rng.uniform(0, 30, 5), strict=True)) | {
        "lifetime": int(rng.integers(1, 7)),
        "lead_time": int(rng.integers(1, 7)),
        "max_order": rng.uniform(5, 12),
        "max_backlog": rng.choice([0, rng.uniform(0, 15)]),
        "discount": rng.uniform(0.5, 0.95),
        "demand": demands[seed % 3],
    }


def black_scholes_call(spot, strike, rate, dividend, volatility, maturity):
    deviation = volatility * np.sqrt(maturity)
    d1 = (np.log(spot / strike) + (rate - dividend) * maturity) / deviation + deviation / 2
    asset = spot * np.exp(-dividend * maturity) * stats.norm.cdf(d1)
    return asset - strike * np.exp(-rate * maturity) * stats.norm.cdf(d1 - deviation)


def binomial_bermudan_put(spot, strike, rate, volatility, maturity, dates, steps_per_date=200):
    steps = dates * steps_per_date
    up, growth = np.exp(volatility * np.sqrt(maturity / steps)), np.exp(rate * maturity / steps)
    chance = (growth - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 1)
    for step in range(steps, 0, -1):
        if step % steps_per_date == 0:
            values = np.maximum(values, strike - spot * up ** np.arange(-step, step + 1, 2))
        values = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
    return values[0]


def table_values(env, discount, policy=None, sweeps=3000):
    """Values by plain iteration on `env.P`: the optimal ones, or those of `policy`."""
    table = env.unwrapped.P
    shape = (len(table), len(table[0]))
    rewards, moves = np.zeros(shape), np.zeros((*shape, len(table)))
    for state, action in np.ndindex(shape):
        for chance, following, reward, done in table[state][action]:
            rewards[state, action] += chance * reward
            moves[state, action, following] += chance * (not done)
    values = np.zeros(len(table))
    for _ in range(sweeps):
        scores = rewards + discount * (moves @ values)
        values, before = (
            scores.max(1) if policy is None else scores[range(len(table)), policy],
            values,
        )
        if np.abs(values - before).max() < 1e-11:
            break
    return values


def table_env(table, start=0):
    """An environment with only `P` and `reset`. `start` is a state, or each state's chance."""

    class Table(gym.Env):
        observation_space = gym.spaces.Discrete(len(table))
        action_space = gym.spaces.Discrete(len(table[0]))
        P = table

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return (self.np_random.choice(len(table), p=start) if np.ndim(start) else start), {}

    return Table()


def changed(model, **members):
    """`model` with these attributes, and these methods in place of its own."""
    methods = {name: each for name, each in members.items() if callable(each)}
    model.__class__ = type(type(model).__name__, (type(model),), methods)
    vars(model).update({name: each for name, each in members.items() if name not in methods})
    return model


class Shelf(falp.Model):
    """Stock from 0 to `top`, a charge for each order, and no room for more than `top`."""

    discount = 0.95

    def __init__(self, top=12):
        self.top = top
        self.observation_space = self.action_space = gym.spaces.Discrete(top + 1)

    def initial_states(self, count, rng):
        return np.zeros((count, 1))

    def noise_cases(self):
        return np.arange(5), [0.1, 0.2, 0.4, 0.25, 0.05]

    def allowed(self, states, actions):
        return (states + actions)[:, 0] <= self.top

    def step(self, states, actions, noise):
        assert self.allowed(states, actions).all()
        held, order = (states + actions)[:, 0], actions[:, 0]
        rewards = 2 * np.minimum(held, noise[:, 0]) - 3 * (order > 0) - 0.1 * held
        return np.maximum(held[:, None] - noise, 0), rewards, np.zeros(len(states), bool)

    def as_table(self, penalty=np.inf):
        def cases(stock, order):
            if stock + order > self.top:
                return [(1.0, stock, -penalty, False)]
            demands, chances = self.noise_cases()
            pair = np.full((5, 1), float(stock)), np.full((5, 1), float(order))
            after, rewards, _ = self.step(*pair, demands[:, None])
            return list(zip(chances, after[:, 0].astype(int), rewards, [False] * 5, strict=True))

        every = range(self.top + 1)
        return table_env(
            {stock: {order: cases(stock, order) for order in every} for stock in every}
        )


class LinearSystem(falp.Model):
    """Several entries of each kind, with quadratic costs. `predict` is the Riccati policy."""

    discount = 0.9

    def __init__(self, states=3, actions=2):
        rng = np.random.default_rng(states)
        self.moves, self.pushes = np.roll(np.eye(states), 1, 0), rng.normal(size=(states, actions))
        self.pushes /= np.linalg.norm(self.pushes, 2)
        self.observation_space = gym.spaces.Box(-15, 15, (states,))
        self.action_space, self.noise_dim = gym.spaces.Box(-6, 6, (actions,)), states
        a, b = (self.discount**0.5 * each for each in (self.moves, self.pushes))
        self.curvature = linalg.solve_discrete_are(a, b, np.eye(states), np.eye(actions))
        bent = b.T @ self.curvature
        self.gain = np.linalg.solve(np.eye(actions) + bent @ b, bent @ a)

    def initial_states(self, count, rng):
        return np.ones((count, self.noise_dim))

    def step(self, states, actions, noise):
        following = states @ self.moves.T + actions @ self.pushes.T + 3 * (noise - 0.5)
        costs = (states**2).sum(axis=1) + (actions**2).sum(axis=1)
        return following.clip(-15, 15), -costs, np.zeros(len(states), bool)

    def predict(self, obs):
        return (-obs @ self.gain.T).clip(-6, 6), None


class Regulator(falp.Model):
    """Next state 0.8 s + a + noise, reward -(s^2 + a^2): a Riccati equation gives its value."""

    observation_space = gym.spaces.Box(-6, 6, (1,))
    action_space = gym.spaces.Box(-3, 3, (1,))
    discount = 0.9
    successors = 16

    def __init__(self, horizon=None, deviation=0.3):
        self.horizon, self.deviation = horizon, deviation
        if horizon:
            self.observation_space = gym.spaces.Box(np.float32([-6, 0]), np.float32([6, horizon]))

    def initial_states(self, count, rng):
        return np.tile([2.0, 0.0] if self.horizon else [2.0], (count, 1))

    def noise(self, uniform):
        return self.deviation * np.sqrt(12) * (uniform - 0.5)

    def step(self, states, actions, noise):
        following = states + 1
        following[:, :1] = np.clip(0.8 * states[:, :1] + actions + noise, -6, 6)
        ended = following[:, -1] >= self.horizon if self.horizon else np.zeros(len(states), bool)
        return following, -(states[:, 0] ** 2 + actions[:, 0] ** 2), ended

    def optimum(self):
        curvature = constant = 0.0
        for _ in range(self.horizon or 500):
            ahead = self.discount * curvature
            constant = self.discount * constant + ahead * self.deviation**2
            curvature = 1 + 0.64 * ahead / (1 + ahead)
        return -(4 * curvature + constant)
