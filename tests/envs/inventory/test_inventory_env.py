import warnings

import numpy as np
import pandas as pd
import pytest
from problems import Constant, inventory, paper_step, random_parameters, start
from scipy import stats

import falp
from falp.envs.core import describe


@pytest.mark.parametrize(
    ("state", "demand", "following", "cost"),
    [
        ([5, 4, 3], 2, [4, 3, 6], 2 * 4 + 5 * 3),
        ([5, 4, 3], 7, [2, 3, 6], 2 * 2),
        ([-8, 1, 3], 9, [-10, 3, 6], 10 * 16 + 100 * 6),
    ],
)
def test_steps_worked_out_from_the_paper(state, demand, following, cost):
    env = inventory(demand=[demand])
    env.reset(options={"state": state})
    obs, reward, terminated, truncated, info = env.step(6)
    assert obs.tolist() == following
    assert reward == pytest.approx(-cost - 0.95**2 * 20 * 6)
    assert (terminated, truncated, info["demand"]) == (False, False, demand)


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_follow_the_paper_and_conserve_stock(seed):
    parameters = random_parameters(seed)
    env, rng = inventory(**parameters), np.random.default_rng(seed)
    obs = start(env)
    for step in range(120):
        # Long runs of nothing and of everything reach the corners of the state space.
        order = parameters["max_order"] * [0, rng.choice([0, 1]), 1, rng.random()][step // 30]
        following, reward, _, _, info = env.step(order)
        expected, cost = paper_step(obs.tolist(), order, info["demand"], parameters)
        assert following == pytest.approx(expected, abs=1e-4)
        assert -reward == pytest.approx(cost, abs=1e-2)
        assert -reward == pytest.approx(sum(v for k, v in info.items() if k.endswith("_cost")))
        change = order - info["demand"] - info["waste"] + info["lost_sales"]
        assert following.sum() - obs.sum() == pytest.approx(change, abs=1e-4)
        assert following in env.observation_space
        obs = following


def test_ten_dimensions_leave_the_papers_box_but_not_our_space_or_samples():
    env = inventory(instance="10d-3", demand=[10])
    env.reset(options={"state": [-10, 0, 0, 0, 0, 10, 10, 10, 0, 0]})
    visited = [env.step(0)[0] for _ in range(6)]
    assert min(obs[0] for obs in visited) == -40
    assert all(obs in env.observation_space for obs in visited)
    states = falp.sample_transitions(env, 20_000).states
    assert states[:, 0].min() < -30
    assert states[:, :4].sum(axis=1).min() >= -10


def test_mean_reward_matches_numerical_integration():
    env = inventory(instance="5d-2")
    model, state = env.unwrapped.model, [-4.0, 2.0, 1.0, 5.0, 5.0]
    demand = stats.truncnorm(-2.5, 2.5, loc=5, scale=2)
    cost = demand.expect(lambda d: paper_step(state, 3, d, vars(model))[1], points=[8])
    assert model.expected_rewards(np.array([state]), np.array([[3.0]])) == pytest.approx(
        -cost, 1e-4
    )


@pytest.mark.parametrize(
    "demand",
    [
        stats.lognorm(1, scale=2),
        stats.nbinom(2, 0.4),
        stats.rv_discrete(values=([1, 9], [0.7, 0.3])),
    ],
)
def test_draws_have_the_distribution_given(demand):
    model = inventory(demand=demand).unwrapped.model
    draws = describe(model).draw_noise(100_000, np.random.default_rng(0))[:, 0]
    for level in (0, 1, 3, 8):
        assert (draws <= level).mean() == pytest.approx(demand.cdf(level), abs=0.006)
    assert model.demand.mean == pytest.approx(demand.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("demand", "mean", "zero"),
    [
        (stats.poisson(5, loc=0.1), 5.1, 0),
        (stats.binom(10, 0.3, 0.7), 3.7, 0),
        (stats.rv_discrete(values=([0, 2.5], [0.6, 0.4]))(loc=0.3), 1.3, 0),
        (np.ma.masked_invalid([0, 6, np.nan, 9]), 5, 1 / 3),
        (stats.Normal(mu=6, sigma=1), 6, 0),
        (stats.truncate(stats.Normal(mu=5, sigma=3), 0, 10), 5, 0),
        (stats.make_distribution(stats.gamma)(a=2.0) * 2, 4, 0),
        (stats.zipf(3), 1.3684328, 0),
        (stats.geom(1e-7), 1e7, 0),
    ],
)
def test_demand_is_not_changed_on_the_way_in(demand, mean, zero):
    model = inventory(demand=demand, max_order=1e8).unwrapped.model
    draws = describe(model).draw_noise(200_000, np.random.default_rng(0))
    assert model.demand.mean == pytest.approx(mean, rel=1e-4)
    assert draws.mean() == pytest.approx(mean, rel=0.01)
    assert (draws == 0).mean() == pytest.approx(zero, abs=0.005)


@pytest.mark.parametrize("demand", [stats.pareto(1.1), stats.zipf(2.1)])
def test_a_heavy_tail_keeps_its_mean_and_is_warned_of(demand):
    with pytest.warns(UserWarning, match="heavy tail"):
        model = falp.check_model(inventory(demand=demand, max_order=20).unwrapped.model)
    assert model.demand.expected_excess(np.zeros(1)) == pytest.approx(demand.mean(), rel=1e-4)


def test_episodes_truncate_at_200_but_evaluation_runs_on():
    env = inventory(demand=[5], discount=0.99)
    env.reset()
    assert [env.step(5)[3] for _ in range(200)] == [False] * 199 + [True]
    each_period = 0.99**2 * 20 * 5 + 2 * 5
    assert falp.evaluate(Constant(5), env, 2).mean == pytest.approx(-each_period / 0.01)


@pytest.mark.parametrize(
    "form", [tuple, np.array, np.float32, lambda x: pd.Series(x, index=[7, 3, 1, 0]), pd.DataFrame]
)
def test_ordinary_forms_of_history_agree(form):
    scores = [
        falp.evaluate(Constant(4), inventory(demand=history, lifetime=np.int64(3)), 20).mean
        for history in ([0, 3, 3, 9], form([0, 3, 3, 9]))
    ]
    assert scores[0] == scores[1]


@pytest.mark.parametrize("action", [4.0, np.int32(4), [4], (4,), np.array(4), np.float32([4])])
@pytest.mark.parametrize("integer_orders", [False, True])
def test_ordinary_forms_of_action_agree(action, integer_orders):
    env = inventory(integer_orders=integer_orders)
    env.reset(seed=0)
    assert env.step(action)[0][-1] == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lead_time": -1}, "lead_time"),
        ({"lifetime": None, "lifo_share": 0.5}, "lifo_share.*lifetime=None"),
        ({"lifo_share": 1.5}, "lifo_share"),
        ({"pack_size": 11}, "pack_size.*max_order"),
        ({"pack_size": 2.5, "integer_orders": True}, "pack_size.*integer_orders"),
        ({"demand": [1], "demand_cycle": [1, 2]}, "demand and demand_cycle"),
        ({"demand_cycle": [[1], [2, -1]]}, "day 1 of demand_cycle.*position 1"),
        ({"demand_cycle": stats.poisson(4)}, "demand_cycle must be a list"),
        ({"lifetime": 2.5}, "lifetime"),
        ({"lifetime": 10**9}, "lifetime.*100"),
        ({"discount": 1}, "discount"),
        ({"holding_cost": np.nan}, "holding_cost"),
        ({"max_backlog": -1}, "max_backlog"),
        ({"max_order": np.inf}, "max_order"),
        ({"max_order": 7.5, "integer_orders": True}, "max_order"),
        ({"demand": [1, 2, np.nan]}, "demand.*position 2"),
        ({"demand": [1, -2]}, "demand.*position 1"),
        ({"demand": []}, "demand"),
        ({"demand": stats.norm(0, 1)}, "demand is negative"),
        ({"demand": stats.poisson}, "demand.*frozen"),
        ({"initial_state": [1, 2]}, "initial_state"),
        ({"instance": "3D-1"}, "Did you mean '3d-1'"),
        ({"leadtime": 2}, "Did you mean 'lead_time'"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        inventory(**arguments)


@pytest.mark.parametrize("action", [-1, 10.5, np.nan, np.inf, [1, 2], "five", None])
def test_bad_orders_are_refused_and_change_nothing(action):
    env, twin = inventory(), inventory()
    env.reset(seed=1), twin.reset(seed=1)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert env.step(3)[1] == twin.step(3)[1]


def test_warns_only_when_orders_cannot_keep_up():
    with pytest.warns(UserWarning, match="max_order.*below mean demand"):
        assert start(inventory(demand=[1000, 3000])).tolist() == [10, 10, 10]
    with warnings.catch_warnings(action="error"):
        inventory(demand=[1000, 3000], max_order=4000)
