import gymnasium as gym
import numpy as np
import pytest
from problems import INVENTORY, SMALL, inventory, shortfall
from scipy import stats

import falp
from falp.benchmarks.problems import make_env, reference


def variant(seed):
    rng = np.random.default_rng(seed)
    lifetime = [None, 1, 2, 3][seed % 4]
    days = [rng.integers(4, size=3).tolist() for _ in range(rng.integers(1, 4))]
    return {
        "lifetime": lifetime,
        "lead_time": int(rng.integers(3)),
        "lifo_share": rng.choice([0, 0.4, 1]) if lifetime else 0,
        "fixed_order_cost": rng.choice([0, 7]),
        "pack_size": [None, 2][rng.integers(2)],
        "max_order": 4,
        "max_backlog": rng.choice([0, 2]),
        "integer_orders": True,
        "discount": 0.8,
        "order_cost": 1,
    } | ({"demand_cycle": days} if len(days) > 1 else {"demand": days[0]})


def unit_by_unit(p, obs, action, demand, newest):
    """The next observation and the cost, from a list with each unit's days of life."""
    life, lead = p["lifetime"], p["lead_time"]
    line = [int(x) for x in (obs[:-1] if "demand_cycle" in p else obs)]
    order, ages = action * (p["pack_size"] or 1), life or 1
    line = [line[0] + order, 0] if (ages, lead) == (1, 0) else [*line, order]
    shelf = [age for age in range(ages) for _ in range(max(line[age], 0))]
    short = 0
    for end in [0] * (max(-line[0], 0) + demand - newest) + [-1] * newest:
        short += not shelf
        shelf and shelf.pop(end)
    waste, owed = shelf.count(0) if life else 0, min(short, p["max_backlog"])
    after = [shelf.count(age) for age in range(1, ages)] + line[ages:]
    after[0] += (0 if life else len(shelf)) - owed
    cost = 0.8**lead * order + p["fixed_order_cost"] * (order > 0) + 2 * (len(shelf) - waste)
    day = [(obs[-1] + 1) % len(p["demand_cycle"])] if "demand_cycle" in p else []
    return (*after, *day), cost + 5 * waste + 10 * short + 100 * (short - owed)


def netted(p, obs):
    """An observation with what is owed netted against the shelf, where the paper's is not."""
    obs = list(obs)
    for age in range(1, min(p["lifetime"] or 1, len(obs) - ("demand_cycle" in p))):
        paid = min(max(-obs[0], 0), obs[age])
        obs[0], obs[age] = obs[0] + paid, obs[age] - paid
    return tuple(obs)


def cases(p, obs):
    history = p["demand_cycle"][int(obs[-1])] if "demand_cycle" in p else p["demand"]
    for demand in history:
        for newest in range(demand + 1):
            if chance := stats.binom.pmf(newest, demand, p["lifo_share"]) / len(history):
                yield chance, demand, newest


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_variants_follow_each_unit_and_conserve_stock(seed):
    p, rng = variant(seed), np.random.default_rng(seed)
    env, envs = inventory(**p, render_mode="ansi"), gym.make_vec(INVENTORY, 1, **p)
    falp.check_model(env.unwrapped.model)
    obs, entries = env.reset(seed=seed)[0], max((p["lifetime"] or 1) + p["lead_time"] - 1, 1)
    envs.reset(seed=seed)
    assert len(obs) == entries + ("demand_cycle" in p)
    for step in range(60):
        action = [0, env.action_space.n - 1, rng.integers(env.action_space.n)][step // 20]
        after, reward, _, _, info = env.step(action)
        possible = [
            unit_by_unit(p, obs, action, demand, newest)
            for _, demand, newest in cases(p, obs)
            if demand == info["demand"]
        ]
        assert (netted(p, after), round(-reward, 6)) in [
            (netted(p, s), round(c, 6)) for s, c in possible
        ]
        assert -reward == pytest.approx(sum(v for k, v in info.items() if k.endswith("_cost")))
        change = (
            action * (p["pack_size"] or 1) - info["demand"] - info["waste"] + info["lost_sales"]
        )
        assert after[:entries].sum() - obs[:entries].sum() == change
        assert after in env.observation_space and np.array_equal(envs.step([action])[0][0], after)
        obs = after
    assert f"position {obs[:entries].sum():.4g}" in env.render()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_solve_exact_satisfies_the_bellman_equation_and_survives_saving(seed, tmp_path):
    p = variant(seed)
    env = inventory(**p)
    falp.solve_exact(env).save(tmp_path / "a.npz")
    agent, obs = falp.load(tmp_path / "a.npz", env=env), env.reset(seed=0)[0]
    for _ in range(8):
        steps = [
            (c, unit_by_unit(p, obs, int(agent.act(obs).item()), d, n)) for c, d, n in cases(p, obs)
        ]
        own = sum(chance * (0.8 * agent.value(after) - cost) for chance, (after, cost) in steps)
        assert agent.value(obs) == pytest.approx(own, rel=1e-4)
        obs = env.step(agent.act(obs))[0]
    assert shortfall(agent, falp.BaseStock().fit(env), env, 500) < 0.01


@pytest.mark.slow
def test_demand_splits_binomially_if_whole_and_otherwise_in_proportion():
    def waste(demand):
        envs = gym.make_vec(INVENTORY, 20_000, lifo_share=0.25, demand=[demand])
        envs.reset(seed=0, options={"state": [10, 10, 0]})
        return envs.step(np.zeros((20_000, 1)))[4]["waste"]

    assert waste(8.5) == pytest.approx(10 - 0.75 * 8.5)
    assert (waste(8).mean(), waste(8).var()) == pytest.approx((4, 1.5), rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["perish-3-1-mixed", "lost-poisson-9-2"])
def test_the_published_optima_of_the_test_beds_are_reached(name):
    agent = falp.AdaptiveFALP().fit(env := make_env(name, {}))
    score = falp.evaluate(agent, env, 200, average=True)
    assert agent.history[0].stage == "exact"
    assert -score.mean == pytest.approx(reference(name)["best"], abs=3 * score.stderr + 0.01)


def test_base_stock_has_a_level_for_each_day():
    env = inventory(demand_cycle=[2, 8, 5], lead_time=0, lifetime=1)
    assert falp.BaseStock().fit(env).best_level == (2, 8, 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "arguments"),
    [
        (falp.FALP(**SMALL), {"lifo_share": 0.5, "lead_time": 0}),
        (
            falp.AdaptiveFALP(n_features=40, iterations=3, rollout_steps=50_000),
            {"demand_cycle": [stats.gamma(9, 0, 0.3), stats.gamma(9, 0, 0.6)]},
        ),
    ],
)
def test_variants_with_continuous_demand_are_fitted(agent, arguments):
    env = inventory(**arguments)
    assert shortfall(agent.fit(env), falp.BaseStock().fit(env), env, 50) < 0.03
    with pytest.raises(ValueError, match="demand with few values"):
        falp.solve_exact(env)
