import gymnasium as gym
import numpy as np
import pytest
from problems import Regulator, Shelf, changed, table_env, table_values

import falp

CLIFF = next(name for name in gym.registry if name.startswith("CliffWalking-"))


class Walk(falp.Model):
    """Even places on a vast line. Pushing towards zero costs 1, and so does each place from it."""

    observation_space = gym.spaces.Box(-1e9, 1e9, (1,))
    action_space, discount = gym.spaces.Discrete(2), 0.999

    def initial_states(self, count, rng):
        return np.full((count, 1), 4.0)

    def noise_cases(self):
        return [[-2], [2]], [0.5, 0.5]

    def step(self, states, actions, noise):
        following = np.clip(states - 2 * np.sign(states) * actions + noise, -20, 20)
        return following, -np.abs(states[:, 0]) - actions[:, 0], np.zeros(len(states), bool)


def test_only_the_reachable_states_are_solved_and_others_get_a_sensible_action():
    def cases(index, action):
        place = 2.0 * index - 20
        after, rewards, _ = Walk().step(
            np.full((2, 1), place), np.full((2, 1), action), [[-2], [2]]
        )
        return [
            (0.5, int(s + 20) // 2, r, False) for s, r in zip(after[:, 0], rewards, strict=True)
        ]

    table = table_env({i: {a: cases(i, a) for a in (0, 1)} for i in range(21)})
    agent, best = falp.solve_exact(Walk()), table_values(table, 0.999, sweeps=30_000)
    assert agent.value(np.arange(-20, 21, 2)) == pytest.approx(best, rel=1e-8)
    assert 0 < agent.history[-1].error < 1e-6 * abs(best[12])
    with pytest.warns(RuntimeWarning, match="cannot be reached"):
        assert agent.act([9.3]) == 1


def test_episodes_need_no_discount():
    lake = gym.make("FrozenLake-v1")
    agent = falp.AdaptiveFALP(discount=1).fit(lake)
    assert agent.value(0) == pytest.approx(14 / 17) == falp.bound(agent, lake).value
    score = falp.evaluate(agent, lake.unwrapped, 4000)  # The time limit would cut episodes short.
    assert score.mean == pytest.approx(14 / 17, abs=4 * score.stderr)
    assert falp.solve_exact(gym.make(CLIFF), discount=1).value(36) == pytest.approx(-13)


def test_with_no_discount_a_tie_with_waiting_still_ends_and_waiting_can_win():
    def door(prize):
        return table_env({0: {0: [(1.0, 0, 0.0, False)], 1: [(1.0, 0, prize, True)]}})

    for prize, action in ((1.0, 1), (-1.0, 0)):
        agent = falp.solve_exact(door(prize), discount=1)
        assert (agent.act(0), agent.value(0)) == (action, max(prize, 0))


@pytest.mark.parametrize(
    ("leaves", "reward", "message"), [(False, -1.0, "no policy ends"), (True, 1.0, "for ever")]
)
def test_with_no_discount_endless_returns_are_refused(leaves, reward, message):
    env = table_env({0: {0: [(1.0, 0, reward, False)], 1: [(1.0, 0, reward, leaves)]}})
    with pytest.raises(ValueError, match=message):
        falp.solve_exact(env, discount=1)


def test_a_horizon_is_solved_backwards():
    def step(self, states, actions, noise):
        after, rewards, _ = Shelf.step(Shelf(), states[:, :1], actions, noise)
        return np.column_stack([after, states[:, 1] + 1]), rewards, states[:, 1] == 4

    model = changed(
        Shelf(),
        step=step,
        initial_states=lambda self, count, rng: np.zeros((count, 2)),
        observation_space=gym.spaces.MultiDiscrete([13, 6]),
        horizon=5,
        discount=1.0,
    )
    best = table_values(Shelf().as_table(100), 1.0, sweeps=5)[0]
    for agent in (falp.solve_exact(model), falp.SelfGuidedFALP().fit(model)):
        assert agent.value([0, 0]) == pytest.approx(best)
        assert falp.bound(agent, model).value == pytest.approx(best)


def test_a_large_table_goes_to_the_exact_stage_unless_that_is_turned_off():
    env = gym.make(
        "FrozenLake-v1",
        desc=["S" + "F" * 54] + ["F" * 55] * 53 + ["F" * 54 + "G"],
        is_slippery=False,
    )
    agent = falp.AdaptiveFALP(discount=0.99).fit(env)
    assert [record.stage for record in agent.history] == ["exact"]
    assert agent.value(0) == pytest.approx(0.99**107)
    rough = falp.AdaptiveFALP(exact=False, iterations=1).fit(Shelf())
    assert rough.history[0].stage != "exact"


def test_what_cannot_be_solved_is_refused_with_the_reason():
    vast = changed(
        Walk(),
        step=lambda self, s, a, noise: (0.9 * s + a + noise, -s[:, 0], np.zeros(len(s), bool)),
        action_space=gym.spaces.Discrete(1000),
    )
    with pytest.raises(ValueError, match="too large.*more than 250,000 reachable states"):
        falp.solve_exact(vast)
    with pytest.raises(ValueError, match="noise_cases"):
        falp.AdaptiveFALP(exact=True).fit(Regulator())
    with pytest.raises(ValueError, match="discount is 1"):
        falp.FALP(discount=1).fit(gym.make("FrozenLake-v1"))


def test_a_model_need_not_make_sense_where_no_path_leads(tmp_path):
    def step(self, states, actions, noise):
        assert (states <= 12).all()
        return Shelf.step(self, states, actions, noise)

    def allowed(self, states, actions):
        return (states + actions <= 12)[:, 0] | (states[:, 0] > 12)

    model = changed(Shelf(), step=step, allowed=allowed, observation_space=gym.spaces.Discrete(40))
    falp.AdaptiveFALP().fit(model).save(tmp_path / "a.npz")
    limit = falp.bound(falp.load(tmp_path / "a.npz", env=model), model)
    assert limit.value == pytest.approx(table_values(Shelf().as_table(100), 0.95)[0])


def test_a_table_that_its_own_step_contradicts_is_refused():
    env = table_env({state: {0: [(1.0, 0, 1.0, False)]} for state in (0, 1)})
    type(env).step = lambda self, action: (1, 1.0, False, False, {})
    with pytest.raises(ValueError, match="env.P does not list"):
        falp.solve_exact(env, 0.9)


class Table(gym.Env):
    action_space = gym.spaces.Discrete(2)

    def __init__(self, table):
        self.P, self.observation_space = table, gym.spaces.Discrete(len(table))

    def reset(self, seed=None, options=None):
        return 0, {}


@pytest.mark.parametrize("seed", range(10))
def test_a_cycle_may_earn_nothing_on_balance(seed):
    heights, exits = np.random.default_rng(seed).normal(size=(2, 5))
    table = {
        i: {
            0: [(1, (i + 1) % 5, heights[(i + 1) % 5] - heights[i], False)],
            1: [(1, i, exits[i], True)],
        }
        for i in range(5)
    }
    agent = falp.solve_exact(Table(table), discount=1)
    assert agent.value(0) == pytest.approx((heights + exits).max() - heights[0])
    assert agent.history[-1].error < 1e-9
    assert falp.evaluate(agent, Table(table), 2).mean == pytest.approx(agent.value(0))


@pytest.mark.parametrize("first", [{0: [(1, 1, 4, False)]}, [[(1, 1, 4, False)], []]])
@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP])
def test_a_table_may_leave_out_an_action(first, kind):
    env = Table([first, {0: [(1, 1, 1, False)], 1: [(1, 0, 0, False)]}])
    agent = kind(discount=0.9).fit(env)
    assert agent.value(0) == pytest.approx(4 / (1 - 0.81))
    assert agent.action_values(0)[1] == -np.inf


@pytest.mark.parametrize("demand", [[3, 5, 7], [2.5, 6]])
def test_finite_inventory_has_a_proved_error(demand):
    env = gym.make("PerishableInventory-v0", demand=demand, integer_orders=True)
    agent = falp.solve_exact(env)
    record, optimum = agent.history[-1], falp.bound(agent, env)
    assert abs(record.objective - optimum.value) <= record.error + optimum.details["error"] < 1e-4
