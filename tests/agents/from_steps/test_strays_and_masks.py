"""Environments that leave their declared space, and masks that must be kept to unasked."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import falp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The (log|masks)")]
SMALL = {"n_features": 30, "n_constraints": 3000, "discount": 0.8}


class Backlog(gym.Env):
    """The stock is declared to be at least 0, but unmet demand takes it below that."""

    action_space = spaces.Discrete(7)

    def __init__(self, space, shown):
        self.observation_space, self.shown = space, shown

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return self.shown(0), {}

    def step(self, action):
        self.stock = int(np.clip(self.stock + action - self.np_random.integers(2, 5), -8, 8))
        return self.shown(self.stock), -abs(self.stock), False, False, {}


DECLARED = {
    "floats": (spaces.Box(0, 8, (1,)), lambda stock: np.float32([stock])),
    "labels": (spaces.Discrete(9), int),
    "counts": (spaces.MultiDiscrete([9]), lambda stock: np.array([stock])),
    "halves": (spaces.Box(0, 8, (1,), np.int32), lambda stock: np.array([stock / 2])),
    "parts": (spaces.Dict(stock=spaces.Discrete(9)), lambda stock: {"stock": stock}),
}


@pytest.mark.parametrize("name", DECLARED)
def test_a_backlog_below_the_declared_space_is_learned_and_taken(name, tmp_path):
    env, shown = gym.wrappers.TimeLimit(Backlog(*DECLARED[name]), 25), DECLARED[name][1]
    falp.FALP(**SMALL).fit(env, steps=1900).save(tmp_path / "agent.npz")
    agent = falp.load(tmp_path / "agent.npz").partial_fit(env, steps=500)
    # The mean demand is 3, so the best order is 3 plus the backlog.
    assert [agent.act(shown(stock)) for stock in (-3, -1, 1)] == pytest.approx([6, 4, 2], abs=1)
    assert falp.evaluate(agent, env, 20, discount=1).mean > -25
    with pytest.warns(UserWarning, match="nearest"):
        assert agent.act(shown(-500)) >= 4


def test_a_log_and_a_simulator_keep_a_backlog_too():
    env = Backlog(*DECLARED["floats"])
    model = falp.SimulatorModel(env, lambda env, obs: setattr(env, "stock", obs[0]), 0.8)
    sample = falp.sample_transitions(model, 3000)
    assert sample.successors.min() == -8
    columns = sample.states, sample.actions, sample.rewards, sample.successors, sample.terminated
    declared = {"observation_space": env.observation_space, "action_space": env.action_space}
    with pytest.warns(UserWarning, match="as they are"):
        log = falp.Transitions.from_arrays(*columns, **declared)
    assert falp.FALP(**SMALL).fit(log).act([-3]) >= 5


class Disc(gym.Env):
    """Action 1 pays, and is masked inside a disc or, if `by_chance`, half of the time anywhere."""

    observation_space, action_space = spaces.Box(-1, 1, (2,)), spaces.Discrete(2)

    def __init__(self, by_chance=False):
        self.by_chance = by_chance

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.draw()

    def draw(self):
        state = self.np_random.uniform(-1, 1, 2).astype(np.float32)
        free = self.np_random.random() < 0.5 if self.by_chance else state @ state > 0.4
        return state, {"action_mask": np.array([not self.by_chance or not free, free])}

    def step(self, action):
        state, info = self.draw()
        return state, float(action), False, False, info


def test_with_no_mask_an_agent_takes_the_best_action_that_is_surely_allowed():
    agent = falp.FALP(**SMALL).fit(gym.wrappers.TimeLimit(Disc(), 50), steps=1900)
    states = np.random.default_rng(1).uniform(-1, 1, (5000, 2))
    actions, free = agent.predict(states)[0], (states**2).sum(axis=1) > 0.4
    assert not actions[~free].any() and actions[free].mean() > 0.9


def test_masks_that_the_observation_does_not_show_must_be_passed():
    agent = falp.FALP(**SMALL).fit(gym.wrappers.TimeLimit(Disc(by_chance=True), 50), steps=600)
    with pytest.raises(ValueError, match="Pass the mask"):
        agent.act([0, 0])
    assert agent.act([0, 0], [True, False]) == 0


class InObservation(gym.Wrapper):
    observation_space = spaces.Dict(action_mask=spaces.MultiBinary(2), at=spaces.Box(-1, 1, (2,)))
    refused = 0

    def reset(self, **options):
        return self.shown(*self.env.reset(**options)), {}

    def step(self, action):
        self.refused += not self.mask[action]
        state, *rest, info = self.env.step(action)
        return self.shown(state, info), *rest, {}

    def shown(self, state, info):
        self.mask = info["action_mask"].astype(np.int8)
        return {"action_mask": self.mask, "at": state}


def test_a_mask_in_the_observation_is_kept_to_everywhere():
    env = InObservation(gym.wrappers.TimeLimit(Disc(by_chance=True), 50))
    agent = falp.FALP(**SMALL).fit(env, steps=600)
    falp.evaluate(agent, env, 5)
    assert env.refused == 0
    for mask in ([1, 0], [0, 1]):
        assert agent.act({"action_mask": mask, "at": [0, 0]}) == mask[1]


def test_a_table_with_masks_can_be_learned_over_several_rounds():
    env = gym.make(max(name for name in gym.registry if name.startswith("Taxi-")))
    agent = falp.AdaptiveFALP().fit(env, steps=4000)
    for state in np.unique(agent.fitted.log.states).astype(int):
        assert env.unwrapped.action_mask(state)[agent.act(state)]
