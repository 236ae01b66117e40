"""A fake clock advances with each stepped row, so no test depends on the machine's speed."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import falp
from falp.agents.core import iterative, policy_check, training
from falp.utils import deadline


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.monotonic = clock.perf_counter = lambda: clock.now
    for module in (deadline, training, iterative, policy_check):
        monkeypatch.setattr(module, "time", clock)
    return clock


class Slow(falp.Model):
    """Steer towards zero. A step earns only the square of the state, so a myopic policy is lost."""

    discount, successors = 0.8, 4
    observation_space = action_space = spaces.Box(-2, 2, (1,))
    clock, cost = None, 0.0

    def initial_states(self, count, rng):
        return np.ones((count, 1))

    def step(self, states, actions, noise):
        if self.clock:
            type(self).clock.now += self.cost * len(states)
        following = np.clip(states + actions + 0.2 * (noise - 0.5), -2, 2)
        return following, -(states[:, 0] ** 2), np.zeros(len(states), bool)


@pytest.mark.parametrize("kind", [falp.FALP, falp.SelfGuidedFALP, falp.AdaptiveFALP])
@pytest.mark.parametrize("cost", [1e-5, 1e-4])
def test_the_limit_holds_inside_the_first_iteration(kind, cost, clock, monkeypatch, tmp_path):
    monkeypatch.setattr(Slow, "clock", clock)
    monkeypatch.setattr(Slow, "cost", cost)
    agent = kind(time_limit=1, n_constraints=2_000_000, n_features=12).fit(Slow())
    assert agent.stop_reason == "time_limit"
    assert clock.now < 10
    if cost == 1e-5:
        assert agent.act([1.0]) == pytest.approx(-1, abs=0.5)
    agent.save(tmp_path / "agent.npz")
    again = falp.load(tmp_path / "agent.npz", env=Slow())
    assert again.act([1.0]) == agent.act([1.0])
    again.time_limit, again.n_constraints = None, 500
    assert again.partial_fit(Slow()).history[-1].stage != "myopic"


@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP])
def test_the_limit_holds_while_the_first_steps_are_taken(kind, clock):
    def slowly(reward):
        clock.now += 0.02
        return reward

    env = gym.wrappers.TransformReward(gym.make("Pendulum-v1"), slowly)
    agent = kind(time_limit=4).fit(env, steps=1_000_000)
    assert (agent.stop_reason, len(agent.history)) == ("time_limit", 1)
    assert agent.history[0].steps == pytest.approx(200, abs=2)
    assert agent.act([1, 0, 0]) in env.action_space


def test_a_callback_has_all_the_time_it_wants(clock):
    def callback(agent):
        clock.now += 100
        agent.act([1.0])

    agent = falp.SelfGuidedFALP(time_limit=1, n_features=12, n_constraints=500, iterations=2)
    agent.fit(Slow(), callback)
    assert len(agent.history) == 2
