"""Each kind of bound against the exact optimum of random small problems."""

import warnings

import numpy as np
import pytest
from gymnasium import spaces
from problems import Constant, LinearSystem, Regulator, Shelf, changed, inventory, table_env
from scipy import stats

import falp

SEARCH = "constraint-violation search"


def random_shop(seed, **terms):
    """Goods that keep, and their least cost by value iteration on the stock level."""
    rng = np.random.default_rng(seed)
    mean, money, owed = rng.uniform(2, 5), 10 ** rng.uniform(-3, 3), 15
    holding, backlog, fixed = (
        money * rng.uniform([0.5, 3, 20], [2, 12, 150]) * [1, 1, terms.pop("lumpy")]
    )
    costs = {"holding_cost": holding, "backlog_cost": backlog, "fixed_order_cost": fixed}
    costs |= {"order_cost": 0, "lost_sale_cost": 50 * money, "discount": 0.9, "initial_state": [0]}
    shape = {"lifetime": None, "lead_time": 0, "max_order": 40, "max_backlog": owed}
    env = inventory(demand=stats.poisson(mean), integer_orders=True, **costs, **shape)
    levels, demands = np.arange(-owed, 121), np.arange(30)
    left, chances = levels[:, None] - demands, stats.poisson(mean).pmf(demands)
    today = holding * np.maximum(left, 0) - backlog * np.minimum(left, 0)
    today += 50 * money * np.maximum(-owed - left, 0)
    orders, values = levels - levels[:, None], np.zeros(len(levels))
    charges = np.where((orders < 0) | (orders > 40), np.inf, fixed * (orders > 0))
    for _ in range(300):
        values = (charges + (today + 0.9 * values[np.maximum(left + owed, 0)]) @ chances).min(
            axis=1
        )
    return env, values[owed]


@pytest.mark.quality
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("lumpy", "method"), [(1, SEARCH), (0, "convex relaxation")])
def test_inventory_bounds_hold_with_fixed_costs_and_any_unit_of_money(seed, lumpy, method):
    env, least = random_shop(seed, lumpy=lumpy)
    agent = falp.solve_exact(env)
    assert -agent.value([0]) == pytest.approx(least, rel=1e-4)
    limit = falp.bound(agent, env, method=method)
    assert 0.5 * least < -limit.value <= least * (1 + 1e-6)


class Walk(falp.Model):
    """Random rewards on eight whole steps up from `origin`."""

    action_space, discount, noise_dim = spaces.Discrete(2), 0.9, 0

    def __init__(self, origin, dtype, seed):
        self.origin, self.pay = origin, np.random.default_rng(seed).normal(size=(9, 2))
        self.observation_space = spaces.Box(origin, origin + 8, (1,), dtype)

    def initial_states(self, count, rng):
        return np.full((count, 1), self.origin)

    def step(self, states, actions, noise):
        pay = self.pay[np.rint(states[:, 0] - self.origin).astype(int), actions[:, 0].astype(int)]
        return np.minimum(states + actions, self.origin + 8), pay, np.zeros(len(pay), bool)

    def optimum(self):
        values = np.zeros(9)
        for _ in range(400):
            values = (self.pay + 0.9 * np.column_stack([values, values[[*range(1, 9), 8]]])).max(1)
        return values[0]


@pytest.mark.parametrize("seed", range(4))
def test_a_finite_bound_is_right_or_refused_wherever_the_states_lie(seed):
    near, far = 10.0**seed, 2.0 ** (25 + seed // 3)
    for model in (Walk(near, np.float32, seed), Walk(far, np.float64, seed)):
        assert falp.bound(model).value == pytest.approx(model.optimum())
    with pytest.raises(ValueError, match="same observation.*float64"):
        falp.solve_exact(Walk(far, np.float32, seed))


@pytest.mark.quality
def test_a_constant_in_the_rewards_moves_the_estimate_by_just_its_worth():
    def step(self, *arguments):
        following, rewards, ended = Regulator.step(self, *arguments)
        return following, rewards + 1e4, ended

    plain, raised = (
        falp.bound(lambda s: -0.43 * s, m).value
        for m in (Regulator(), changed(Regulator(), step=step))
    )
    assert raised - 1e5 == pytest.approx(plain, abs=0.02)
    assert Regulator().optimum() <= plain < 0.97 * Regulator().optimum()


@pytest.mark.slow
def test_a_bound_that_the_policy_beats_is_not_returned(monkeypatch):
    false = falp.Bound(-8.0, 0.0, SEARCH, False)
    monkeypatch.setattr("falp.agents.bounds.bound.searched_bound", lambda *_: false)
    with pytest.warns(UserWarning, match="refutes the limit of -8"):
        assert falp.bound(lambda states: -0.43 * states, Regulator()).value == np.inf
    assert falp.bound(Constant(0.0), Regulator()) is false


def test_a_search_that_cannot_pay_is_not_begun():
    with pytest.warns(UserWarning, match="would take minutes.*time_limit="):
        assert falp.bound(model := LinearSystem(10, 5), model).value == np.inf


def test_a_wrong_promising_hint_changes_no_proved_value():
    hinted = changed(Shelf(), promising=lambda self, s, a: self.allowed(s, a) & (a[:, 0] <= 1))
    assert falp.solve_exact(hinted).value(0) == pytest.approx(falp.bound(Shelf()).value)

    class Pile(Shelf):
        """Without its hint, the stock could grow for ever."""

        def __init__(self):
            self.observation_space, self.action_space = (
                spaces.Box(0, np.inf, (1,)),
                spaces.Discrete(9),
            )

        def allowed(self, states, actions):
            return np.ones(len(states), bool)

        def promising(self, states, actions):
            return (states + actions)[:, 0] <= 5

    assert falp.solve_exact(Pile()).history[-1].error is None


@pytest.mark.parametrize(
    ("paid", "refused"),
    [
        (lambda rng: 3.0, True),
        (lambda rng: rng.normal(2), True),
        (lambda rng: rng.normal(1), False),
    ],
)
def test_a_tables_rewards_are_compared_with_steps(paid, refused):
    env = table_env({0: {0: [(1.0, 0, 1.0, False)]}})
    changed(env, step=lambda self, action: (0, paid(self.np_random), False, False, {}))
    with (
        pytest.raises(ValueError, match="pays .* lists 1") if refused else warnings.catch_warnings()
    ):
        assert falp.bound(env, discount=0.5).value == pytest.approx(2)


def test_a_table_may_start_anywhere_and_holds_only_its_entries(tmp_path):
    size = 3000
    table = {s: {-1: [(1.0, min(s + 1, size + 4), 1.0, False)], 0: []} for s in range(5, size + 5)}
    table[5][0] = [(1 / size, s, 4.0, False) for s in table]
    shapes = {
        "observation_space": spaces.Discrete(size, start=5),
        "action_space": spaces.Discrete(2, start=-1),
    }
    env = changed(table_env({0: [0]}, start=5), P=table, **shapes)
    (agent := falp.solve_exact(env, discount=0.5)).save(tmp_path / "a.npz")
    assert agent.value(5) == pytest.approx((4 + (size - 1) / size) / (1 - 0.5 / size))
    assert falp.load(tmp_path / "a.npz").predict([5, 6])[0].tolist() == [0, -1]
    assert len(agent.model.probabilities) == 3 * size - 1
