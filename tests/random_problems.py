"""Random small problems with awkward scales, starts and action counts, and their optima.

`python random_problems.py 1000` looks for a bound on the wrong side among that many.
"""

import sys
import warnings
from fractions import Fraction

import gymnasium as gym
import numpy as np
from problems import table_env

import falp


def awkward_rewards(rng, shape):
    rewards = rng.normal(size=shape) * 10 ** rng.uniform(-6, 6)
    rare = rng.random(shape[:2]) < rng.choice([0, 0.05, 0.5])
    rewards[rare] -= 10 ** rng.uniform(2, 12) * np.abs(rewards).mean()
    rewards[tuple(rng.integers(shape[:2]))] += rng.choice([0, 1000]) * np.median(np.abs(rewards))
    return rewards


def awkward_chances(rng, shape):
    chances = rng.random(shape) ** rng.choice([1, 8]) + 1e-9
    return chances / chances.sum(axis=-1, keepdims=True)


def solve_with_fractions(matrix, vector):
    rows = [[*row, entry] for row, entry in zip(matrix, vector, strict=True)]
    for i, pivot in enumerate(rows):
        pivot[:] = [entry / pivot[i] for entry in pivot]
        for row in rows[:i] + rows[i + 1 :]:
            row[:] = [entry - row[i] * other for entry, other in zip(row, pivot, strict=True)]
    return np.array([row[-1] for row in rows])


def optimal_values(chances, targets, rewards, ends, discount):
    """Policy iteration in exact arithmetic, where no scale can hide another."""
    exact, every = np.vectorize(Fraction, otypes=[object]), np.arange(len(targets))
    means = (exact(chances) * exact(rewards)).sum(axis=2)
    weights, policy = exact(chances * ~ends) * Fraction(discount), means.argmax(axis=1)
    while True:
        matrix = exact(np.eye(len(every)))
        np.subtract.at(matrix, (every[:, None], targets[every, policy]), weights[every, policy])
        values = solve_with_fractions(matrix, means[every, policy])
        scores = means + (weights * values[targets]).sum(axis=2)
        if (scores.max(axis=1) == values).all():
            return values.astype(float)
        policy = np.where(scores.max(axis=1) > values, scores.argmax(axis=1), policy)


class Finite(falp.Model):
    def __init__(self, rng):
        states, cases = rng.integers(1, 8), rng.integers(1, 5)
        shape = states, rng.choice([1, 2, 7, 1100], p=[0.1, 0.45, 0.4, 0.05]), cases
        self.observation_space, self.action_space = map(gym.spaces.Discrete, shape[:2])
        self.discount = rng.choice([0.5, 0.9, 0.999, 1.0])
        self.chances = awkward_chances(rng, cases)
        self.targets, self.rewards = rng.integers(states, size=shape), awkward_rewards(rng, shape)
        self.ends = rng.random(shape) < rng.choice([0, 0.3])
        self.ends[..., self.chances.argmax()] |= self.discount == 1
        self.start = awkward_chances(rng, states) if rng.random() < 0.5 else np.eye(states)[-1]

    def initial_states(self, count, rng):
        if self.start.max() == 1:
            return np.full((count, 1), float(self.start.argmax()))
        return rng.choice(len(self.start), (count, 1), p=self.start).astype(float)

    def noise_cases(self):
        return np.arange(len(self.chances)), self.chances

    def step(self, states, actions, noise):
        case = tuple(np.column_stack([states, actions, noise]).astype(int).T)
        return 1.0 * self.targets[case][:, None], self.rewards[case], self.ends[case]

    def values(self):
        chances = np.broadcast_to(self.chances, self.targets.shape)
        return optimal_values(chances, self.targets, self.rewards, self.ends, self.discount)

    def as_table(self):
        def cases(pair):
            parts = self.targets[pair], self.rewards[pair], self.ends[pair]
            return list(zip(self.chances, *parts, strict=True))

        states, actions, _ = self.targets.shape
        table = {s: {a: cases((s, a)) for a in range(actions)} for s in range(states)}
        return table_env(table, self.start if self.start.max() < 1 else self.start.argmax())


class Stopping(falp.Model):
    """A walk on a ring with a payoff at each place. Unlisted noise gets it the dual."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, rng):
        self.size, self.horizon = rng.integers(3, 12), int(rng.integers(1, 7))
        self.observation_space = gym.spaces.Box(0, 12, (2,))
        self.stop_action, self.discount = int(rng.integers(2)), rng.choice([0.8, 1.0])
        self.payoffs = np.maximum(rng.normal(size=self.size), 0) ** 3 * 10 ** rng.uniform(-4, 6)
        self.moves, self.start = awkward_chances(rng, 3), awkward_chances(rng, self.size)

    def initial_states(self, count, rng):
        return np.column_stack([rng.choice(self.size, count, p=self.start), np.zeros(count)])

    def step(self, states, actions, noise):
        place, stop = states[:, 0].astype(int) % self.size, actions[:, 0] == self.stop_action
        move = np.searchsorted(np.cumsum(self.moves[:2]), noise[:, 0]) - 1
        following = np.column_stack([(place + move) % self.size, states[:, 1] + 1])
        return following, stop * self.payoffs[place], stop | (states[:, 1] >= self.horizon - 1)

    def values(self):
        values = self.payoffs
        for _ in range(self.horizon - 1):
            ahead = self.moves @ [np.roll(values, shift) for shift in (1, 0, -1)]
            values = np.maximum(self.payoffs, self.discount * ahead)
        return values


def check(seed):
    rng = np.random.default_rng(seed)
    model = (Stopping if seed % 3 == 2 else Finite)(rng)
    values, env = model.values(), model.as_table() if seed % 3 == 0 else model
    if isinstance(model, Stopping):
        agent = falp.AdaptiveFALP(n_features=int(rng.integers(2, 20)), n_constraints=1500).fit(env)
    else:
        agent = falp.solve_exact(env, model.discount)
        rounding = 1e-12 * np.abs(model.rewards).min(axis=(1, 2)).max()
        np.testing.assert_allclose(agent.value(np.arange(len(values))), values, 1e-7, rounding)
    limit, best = falp.bound(agent, env, seed, episodes=300, inner=64), model.start @ values
    assert limit.guaranteed
    assert limit.value + 4 * limit.stderr >= best - 1e-12 * abs(best), (limit, best)
    if model.start.max() == 1 and isinstance(model, Finite):
        assert limit.value <= best + 1e-6 * abs(best) + rounding
    if isinstance(model, Finite) and model.discount < 1:
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitted = falp.FALP(discount=model.discount).fit(env).value(np.arange(len(values)))
        if not any("differ so much" in str(warning.message) for warning in caught):
            np.testing.assert_allclose(fitted, values, 1e-4, 1e-4 * np.abs(values).min())


if __name__ == "__main__":
    wrong = 0
    for seed in range(int(sys.argv[1])):
        try:
            check(seed)
        except (AssertionError, falp.SolverError) as error:
            wrong += 1
            print(f"seed {seed}: {error}", flush=True)
    print(f"{wrong} wrong")
