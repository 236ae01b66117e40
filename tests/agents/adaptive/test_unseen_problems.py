"""Problems of the kinds that one method alone gets wrong, each with a known optimum."""

from dataclasses import replace

import numpy as np
import pytest
from gymnasium import spaces
from problems import LinearSystem, inventory, shortfall
from scipy.special import ndtri

import falp
from falp.benchmarks.rules import FieldRule
from falp.envs.networks import Chain

pytestmark = [pytest.mark.quality, pytest.mark.filterwarnings("error::falp.PolicyWarning")]


class Relabelled(falp.Model):
    """`inner`, with every state and action entry shifted and scaled at random."""

    def __init__(self, inner, seed):
        rng, self.inner = np.random.default_rng(seed), inner
        self.discount, self.noise_dim, self.noise = inner.discount, inner.noise_dim, inner.noise
        self.units, made = [], []
        for space in (inner.observation_space, inner.action_space):
            scale = 10 ** rng.uniform(-2, 2, space.shape)
            shift = scale * rng.choice([-1, 1], space.shape) * 10 ** rng.uniform(2, 4, space.shape)
            self.units.append((shift, scale))
            made.append(
                spaces.Box(shift + scale * space.low, shift + scale * space.high, dtype=float)
            )
        self.observation_space, self.action_space = made

    def initial_states(self, count, rng):
        return self.units[0][0] + self.units[0][1] * self.inner.initial_states(count, rng)

    def step(self, states, actions, noise):
        (shift, scale), (origin, unit) = self.units
        after, *rest = self.inner.step((states - shift) / scale, (actions - origin) / unit, noise)
        return shift + scale * after, *rest


@pytest.mark.parametrize("seed", range(2))
def test_shifting_and_scaling_states_and_actions_changes_nothing(seed):
    inner = (LinearSystem(), Chain(stages=2))[seed]
    best = falp.evaluate(FieldRule().fit(inner) if seed else inner, inner, 100).mean
    model = Relabelled(inner, seed)
    agent = falp.AdaptiveFALP(iterations=8).fit(model)
    assert falp.evaluate(agent, model, 100).mean == pytest.approx(best, rel=0.02)


class Seats(falp.Model):
    """Two shows sell three seats each in 12 days. A price changes only the chance of a sale."""

    discount, horizon, noise_dim = 1.0, 12, 2
    observation_space, action_space = spaces.MultiDiscrete([4, 4, 12]), spaces.Box(0, 1, (2,))

    def initial_states(self, count, rng):
        return np.tile([3.0, 3, 0], (count, 1))

    def step(self, states, prices, noise):
        sold = (noise > prices) & (states[:, :2] > 0)
        following = np.column_stack([states[:, :2] - sold, np.minimum(states[:, 2] + 1, 11)])
        return following, (sold * prices).sum(axis=1), states[:, 2] == 11

    def optimum(self):
        values = np.zeros(4)
        for _ in range(12):
            values[1:] += (1 - np.diff(values)) ** 2 / 4
        return 2 * values[3]


def test_an_action_that_only_changes_a_chance_is_tuned():
    score = falp.evaluate(falp.AdaptiveFALP().fit(Seats()), Seats(), 40_000)
    assert score.mean > 0.985 * Seats().optimum()


class Savings(falp.Model):
    """Spend a share of wealth, for a utility of -1 / spending. The best action is a constant."""

    discount = 0.9
    observation_space, action_space = spaces.Box(0, np.inf, (1,)), spaces.Box(0.01, 0.9, (2,))

    def initial_states(self, count, rng):
        return np.full((count, 1), 1e4)

    def states_at(self, unit):
        return 10 ** (3 + 2 * unit)

    def growth(self, risky, noise):
        return 1 + risky * np.expm1(0.02 + 0.25 * ndtri(noise))

    def step(self, wealth, actions, noise):
        spent, risky = actions[:, :1], actions[:, 1:]
        following = wealth * (1 - spent) * self.growth(risky, noise)
        return following, -1 / (spent * wealth)[:, 0], np.zeros(len(wealth), bool)

    def predict(self, obs):
        """Samuelson's solution."""
        shares, noise = np.linspace(0.01, 0.9, 90), (np.arange(2000)[:, None] + 0.5) / 2000
        means = (1 / self.growth(shares, noise)).mean(axis=0)
        return np.tile(
            [1 - (0.9 * means.min()) ** 0.5, shares[means.argmin()]], (len(obs), 1)
        ), None


def test_a_constant_action_is_kept_where_it_is_the_best():
    assert shortfall(falp.AdaptiveFALP().fit(Savings()), Savings(), Savings()) < 0.03


def test_the_papers_agents_sample_along_the_baseline():
    env, settings = inventory(instance="5d-1"), {"n_features": 60, "n_constraints": 6000}
    rule, agent = falp.BaseStock().fit(env), falp.FALP(**settings)
    job = replace(agent._job(env), rule=rule)
    positions = agent._algorithm(job, agent._plan(job), None).sample.states.sum(axis=1)
    uniform = falp.sample_transitions(env, 6000).states.sum(axis=1)
    near = [(np.abs(each - rule.best_level + 5) < 7).mean() for each in (positions, uniform)]
    assert near[0] > near[1] + 0.1
