import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import falp

TINY = {"n_features": 10, "n_constraints": 1500, "discount": 0.5}


class Guess(gym.Env):
    """Action 1 pays if the last number of the observation is 1, and action 0 otherwise."""

    action_space = spaces.Discrete(2)

    def __init__(self, space, last):
        self.observation_space, self.last = space, last

    def reset(self, seed=None, options=None):
        self.observation_space.seed(seed)
        self.obs = self.observation_space.sample()
        return self.obs, {}

    def step(self, action):
        reward, self.obs = float(action == self.last(self.obs)), self.observation_space.sample()
        return self.obs, reward, False, False, {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "last"),
    [
        (spaces.Tuple([spaces.Box(0, 1, (2,)), spaces.Discrete(2)]), lambda obs: obs[1]),
        (
            spaces.Dict([("z", spaces.Discrete(3)), ("a", spaces.MultiBinary(2))]),
            lambda obs: obs["a"][1],
        ),
        (spaces.MultiBinary((2, 2)), lambda obs: obs[1, 1]),
    ],
)
def test_nested_observations_are_learned_and_taken_after_loading(space, last, tmp_path):
    env = gym.wrappers.TimeLimit(Guess(space, last), 20)
    falp.FALP(**TINY).fit(env, steps=600).save(tmp_path / "agent.npz")
    agent = falp.load(tmp_path / "agent.npz")
    assert agent.model.observation_space == space
    assert all(agent.act(obs) == last(obs) for obs in (space.sample() for _ in range(20)))
    assert falp.evaluate(agent, env, 3, discount=1).mean == 20


@pytest.mark.slow
def test_blackjack_is_learned_as_it_ships():
    agent = falp.FALP(n_features=60, n_constraints=3000).fit(gym.make("Blackjack-v1"), steps=3900)
    assert (agent.act((20, 10, 0)), agent.act((8, 10, 0))) == (0, 1)


class Shelves(gym.Env):
    """Higher values pay more, and one value of each entry is forbidden at random."""

    observation_space, illegal = spaces.Box(0, 2, (2,)), 0

    def __init__(self, entries):
        self.entries = entries
        self.action_space = spaces.MultiDiscrete([3] * 2) if entries == 2 else spaces.Discrete(3)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.draw()

    def draw(self):
        self.forbidden = self.np_random.integers(3, size=2)
        mask = (np.arange(3) != self.forbidden[: self.entries, None]).ravel()
        return self.forbidden.astype(np.float32), {"action_mask": mask}

    def step(self, action):
        self.illegal += np.any(action == self.forbidden[: self.entries])
        obs, info = self.draw()
        return obs, float(np.sum(action)), False, False, info


@pytest.mark.slow
@pytest.mark.parametrize("entries", [1, 2])
def test_masks_in_info_are_kept_to_while_learning_acting_and_scoring(entries):
    env = gym.wrappers.TimeLimit(inner := Shelves(entries), 50)
    agent = falp.FALP(**TINY).fit(env, steps=600)
    score = falp.evaluate(agent, env, 10, discount=1)
    assert inner.illegal == 0
    assert score.mean == pytest.approx(50 * entries * 5 / 3, rel=0.06)  # 2, or 1 if 2 is forbidden
    assert not np.any(agent.act([1, 1], [True, False, False] * entries))
    for mask, cause in (([True], "shape"), ([False] * 3 * entries, "allows no action")):
        with pytest.raises(ValueError, match=f"action_mask .*{cause}"):
            agent.act([1, 1], mask)


def test_a_forbidden_action_gives_way_to_the_best_and_not_the_nearest():
    agent = falp.solve_exact(gym.make("FrozenLake-v1"), discount=0.99)
    scores, masks = agent.action_values(np.arange(16)), np.tile([True, False, False, True], (16, 1))
    chosen = agent.predict(np.arange(16), action_masks=masks)[0]
    assert scores[range(16), chosen] == pytest.approx(scores[:, [0, 3]].max(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("entries", [1, 2])
def test_maskable_ppo_is_given_its_masks(entries):
    from sb3_contrib import MaskablePPO

    env = gym.wrappers.TimeLimit(inner := Shelves(entries), 20)
    falp.evaluate(MaskablePPO("MlpPolicy", env, seed=0), env, 5, discount=1)
    assert inner.illegal == 0


def test_an_observation_outside_its_space_is_warned_of():
    env = gym.wrappers.TimeLimit(inner := Shelves(1), 20)
    inner.observation_space = spaces.Box(0, 1, (2,))
    policy = type("Zero", (), {"predict": lambda self, obs: (np.zeros(len(obs)), None)})()
    with pytest.warns(UserWarning, match="widen its observation_space"):
        falp.evaluate(policy, env, 2)


@pytest.mark.slow
def test_an_unbounded_count_is_saved(tmp_path):
    space = spaces.Box(0, np.inf, (1,), np.int64)
    env = gym.wrappers.TimeLimit(Guess(space, lambda obs: 1), 20)
    falp.FALP(**TINY).fit(env, steps=400).save(tmp_path / "agent.npz")
    assert falp.load(tmp_path / "agent.npz").act([3]) == 1


class Store(gym.Env):
    """Wait, buy or sell. A forbidden sale would pay too, so only the masks can rule it out."""

    action_space = spaces.Discrete(3)

    def __init__(self, table):
        self.table = table
        self.observation_space = spaces.Discrete(3) if table else spaces.Box(0, 2, (1,))

    def observe(self):
        return self.stock if self.table else np.array([self.stock], np.float32)

    def reset(self, seed=None, options=None):
        self.stock = 1
        return self.observe(), {}

    def action_masks(self):
        return np.array([True, self.stock < 2, self.stock > 0])

    def step(self, action):
        assert self.action_masks()[action]
        self.stock += (0, 1, -1)[action]
        return self.observe(), (0.0, -1.0, 3.0)[action], False, False, {}


@pytest.mark.parametrize("table", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_masks_are_learned_and_saved(table, tmp_path):
    agent = falp.FALP(**TINY | {"discount": 0.9})
    agent.fit(gym.wrappers.TimeLimit(Store(table), 20), steps=1000).save(tmp_path / "agent.npz")
    agent = falp.load(tmp_path / "agent.npz")
    empty, full = (0, 2) if table else ([0], [2])
    assert (agent.act(empty), agent.act(full)) == (1, 2)
    assert agent.action_values(empty)[2] == agent.action_values(full)[1] == -np.inf


def test_masks_that_the_state_does_not_explain_give_a_warning():
    zeros, second = np.zeros(400), np.arange(400) % 2
    shapes = {"observation_space": spaces.Discrete(1), "action_space": spaces.Discrete(2)}
    masks = np.column_stack([zeros + 1, second])
    log = falp.Transitions.from_arrays(
        zeros, second, second, zeros, zeros, **shapes, action_masks=masks
    )
    with pytest.warns(UserWarning, match="could not be learned exactly"):
        agent = falp.FALP(discount=0.5).fit(log)
    assert (agent.act(0), agent.act(0, [1, 0]), agent.act(0, [1, 1])) == (0, 0, 1)


@pytest.mark.parametrize("values", [4, 100])
def test_a_model_masks_each_entry_of_its_actions(values):
    class Budget(falp.Model):
        observation_space, action_space = spaces.Discrete(1), spaces.MultiDiscrete([values] * 2)
        discount = 0.5

        def initial_states(self, count, rng):
            return np.zeros((count, 1))

        def allowed(self, states, actions):
            return actions @ [1, 2] <= 2

        def step(self, states, actions, noise):
            return states, actions[:, 0], np.zeros(len(states), bool)

    class Most:
        def predict(self, obs, action_masks):
            return np.outer(action_masks[:, :values].sum(axis=1) - 1, [1, 0]), None

    env = falp.ModelEnv(Budget())
    env.reset()
    assert np.flatnonzero(env.action_masks()).tolist() == [0, 1, 2, values, values + 1]
    assert falp.evaluate(Most(), env, 2).mean == pytest.approx(4)


@pytest.mark.parametrize("dtype", [np.int16, np.int64])
def test_an_unbounded_integer_action_is_refused_by_name(dtype):
    env = Guess(spaces.Discrete(2), int)
    env.action_space = spaces.Box(0, np.inf, (1,), dtype)
    with pytest.raises(ValueError, match="action space .* is unbounded"):
        falp.FALP().fit(env, steps=100)


def test_a_discount_of_one_needs_episodes_that_end():
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    agent = falp.AdaptiveFALP(discount=1).fit(lake, steps=6000)
    assert agent.value(0) == pytest.approx(1, abs=0.005)
    assert falp.evaluate(agent, lake, 2).mean == 1
    with pytest.raises(ValueError, match="no episode has ended"):
        falp.AdaptiveFALP(discount=1).fit(Guess(spaces.Discrete(2), int), steps=100)
