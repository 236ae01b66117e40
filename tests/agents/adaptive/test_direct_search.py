import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import falp
from falp.agents.adaptive.direct_search import DirectSearch
from falp.agents.core.training import Job
from falp.agents.from_steps.rounds import collect
from falp.agents.simulation.stepping import Stepped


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


@pytest.mark.quality
@pytest.mark.parametrize("seed", range(2))
def test_it_finds_the_best_linear_policy_under_heavy_noise(seed):
    agent = falp.AdaptiveFALP(seed=seed).fit(Dials(), lambda agent: False, steps=10_000)
    assert agent.history[0].stage == "direct search"
    assert agent.predict([[-0.8], [0.8]])[0] == pytest.approx(np.array([[26, 10], [34, 10]]), abs=2)


@pytest.mark.parametrize(("length", "expected"), [(10, True), (11, False)])
def test_it_needs_steps_for_four_hundred_episodes(length, expected):
    env = Stepped(Dials(length), 0.9, budget=4000)
    collect(env, None, 100, np.random.default_rng(0))
    assert DirectSearch().applies(Job(None, 0, env=env)) == expected


@pytest.mark.slow
def test_the_agent_starts_with_it_and_takes_exactly_its_steps(tmp_path):
    agent = falp.AdaptiveFALP(discount=0.5).fit(env := Dials(), steps=4000)
    assert agent.history[0].stage == "direct search"
    assert env.calls == agent.history[-1].steps == 4000
    agent.save(tmp_path / "agent.npz")
    assert falp.load(tmp_path / "agent.npz").act([0.0]) == pytest.approx([30, 10], abs=6)
    assert falp.evaluate(agent, env, 2).returns.shape == (2,)


@pytest.mark.quality
@pytest.mark.parametrize("step", [600, 3000])
def test_ctrl_c_leaves_a_policy_and_every_step(step):
    def interrupting(reward):
        if env.calls == step:
            raise KeyboardInterrupt
        return reward

    wrapped = gym.wrappers.TransformReward(env := Dials(), interrupting)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        agent = falp.AdaptiveFALP().fit(wrapped, steps=4000)
    assert agent.act([0.0]) in env.action_space
    assert agent.partial_fit(env, steps=100).history[-1].steps == step - 1 + 100
