import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import falp
from falp.agents.adaptive.direct_search import DirectSearch
from falp.agents.sampling.stepping import Stepped


class Dials(gym.Env):
    """The best actions are 30 + 5 x and 10, for the observation x. Luck adds to every reward."""

    observation_space = spaces.Box(-1, 1, (1,))
    action_space = spaces.Box(0, 100, (2,), np.int32)
    P = "another use of the name that tables have"

    def __init__(self, length=5):
        self.length, self.calls = length, 0

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.obs = 0, self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.obs, {}

    def step(self, action):
        assert action in self.action_space and action.dtype == np.int32
        reward = self.np_random.normal(0, 50) - np.abs(action - [30 + 5 * self.obs[0], 10]).sum()
        self.time, self.calls = self.time + 1, self.calls + 1
        self.obs = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.obs, reward, False, self.time == self.length, {}


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_linear_policy_under_heavy_noise(seed):
    found = DirectSearch(Stepped(Dials(), 0.9), 6000, 1.0, seed).run()
    actions = found.network(np.array([[-0.8], [0.8]]))
    assert actions == pytest.approx(np.array([[26, 10], [34, 10]]), abs=2.5)


def test_it_gives_up_at_once_if_episodes_are_too_long():
    search = DirectSearch(Stepped(env := Dials(length=50), 0.9), 4000, 1.0, 0)
    assert search.run() is None
    assert len(search.log) == env.calls == 10


@pytest.mark.slow
def test_the_agent_starts_with_it_and_takes_exactly_its_steps(tmp_path):
    agent = falp.AdaptiveFALP(discount=0.5).fit(env := Dials(), steps=4000)
    assert agent.history[0].stage == "direct search"
    assert env.calls == agent.history[-1].steps == 4000
    agent.save(tmp_path / "agent.npz")
    assert falp.load(tmp_path / "agent.npz").act([0.0]) == pytest.approx([30, 10], abs=6)
    assert falp.evaluate(agent, env, 2).returns.shape == (2,)
