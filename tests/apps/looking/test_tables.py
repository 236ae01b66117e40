import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from convex_problems import Tank
from looked_at import Tanks, balance, five
from problems import Regulator, changed, inventory, paper_step, short_option

import falp
from falp.benchmarks.coupled import delivery


def constant(*action):
    return lambda observations: np.tile(action, (len(observations), 1))


def convex():
    size = falp.ModelEnv(Tank()).action_space.shape[0]
    return constant(*[1e3] * size), Tank()


KINDS = {
    "inventory": lambda: (constant(5), inventory()),
    "option": lambda: (lambda states: states[:, :-2].max(axis=1) > 110, short_option()),
    "table": lambda: (falp.solve_exact(lake := gym.make("FrozenLake-v1"), 0.95), lake),
    "coupled": lambda: (constant(1, 0), delivery(2, share=2)),
    "convex": convex,
    "horizon": lambda: (constant(0.5), Regulator(horizon=4)),
    "no model": lambda: (balance, gym.make("CartPole-v1")),
}


@pytest.mark.parametrize("kind", KINDS)
def test_discounted_rewards_add_up_to_the_returns_of_evaluate(kind):
    policy, env = KINDS[kind]()
    table = falp.simulate(policy, env, episodes=12, seed=3)
    discounted = table["reward"] * table.attrs["discount"] ** table["time"]
    returns = falp.evaluate(policy, env, episodes=12, seed=3).returns
    assert returns.any() and table["episode"].is_monotonic_increasing
    assert discounted.groupby(table["episode"]).sum().to_numpy() == pytest.approx(returns, rel=1e-3)


def test_each_row_leads_to_the_next_by_the_papers_dynamics():
    env = inventory()
    table = falp.simulate(falp.BaseStock(22).fit(env), env, episodes=1, steps=30)
    states = table[["expires in 1", "expires in 2", "arrives in 1"]].to_numpy()
    terms = vars(env.unwrapped.model)
    for time, row in table[:-1].iterrows():
        following, cost = paper_step(states[time], row["order"], row["demand"], terms)[:2]
        assert states[time + 1] == pytest.approx(following)
        assert abs(row["reward"]) == pytest.approx(abs(cost))
    assert table["waste"].to_numpy() == pytest.approx((states[:, 0] - table["demand"]).clip(0))


def test_a_convex_model_shows_the_feasible_action_that_was_rewarded():
    table = falp.simulate(*convex(), episodes=2)
    assert table.drop(columns="reward").to_numpy().max() < 1e3


def test_a_coupled_model_reports_its_usage_and_its_parts_totals():
    model = delivery(2, share=2)
    table = falp.simulate(constant(1, 2), model, episodes=3, steps=10)
    assert (table["usage"] == (model.usage[0][1] + model.usage[1][2]).item()).all()
    assert (table["part 1: order"] == 2).all()
    assert table.filter(like="_cost").sum(axis=1).to_numpy() == pytest.approx(-table["reward"])


def test_names_that_clash_are_all_kept():
    model = changed(Tanks(), state_names=["time", "x", "x", "excess"], action_names=["x"])
    assert list(falp.simulate(five, model, episodes=1)) == [
        *("episode", "time", "time (state)", "x", "x (state)", "excess", "x (action)", "reward"),
        *("excess (info)", "rain[0]", "rain[1]"),
    ]
    with pytest.raises(ValueError, match="state_names must be a list .* 4 entries"):
        falp.simulate(five, changed(Tanks(), state_names=["a"]))


def test_the_steps_of_an_average_are_those_that_evaluate_counts():
    options = {"episodes": 3, "average": True, "steps": 40}
    means = falp.simulate(five, Tanks(), **options).groupby("episode")["reward"].mean()
    assert means.to_numpy() == pytest.approx(falp.evaluate(five, Tanks(), **options).returns)


def test_an_oversize_request_is_refused_before_it_allocates():
    env = inventory()
    falp.simulate(constant(5), env, episodes=1)
    tracemalloc.start()
    # The second is too large only because of the columns that `info` adds.
    for episodes in (10**8, 100_000):
        with pytest.raises(ValueError, match="fewer episodes, or steps="):
            falp.simulate(constant(5), env, episodes=episodes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The smaller of the two tables would take over 2 GB.
    assert peak < 1e8


def test_episodes_that_end_early_are_not_taken_for_oversize():
    lake = gym.make("FrozenLake-v1")
    # Followed until the discount had faded, these would fill 460 million rows.
    assert len(falp.simulate(constant(1), lake, episodes=5000, discount=0.9999)) < 50_000


def test_compare_meets_the_closed_forms():
    table = falp.compare({"six": constant(6), "five": five}, Tanks(), episodes=2000)
    # The level is 5 at first, and uniform on [0, 10] after that.
    assert table["mean"].tolist() == pytest.approx([-1 - 4 * 2.6, -4 * 2.5], abs=0.2)
    assert table["excess"].tolist() == pytest.approx([1.8, 1.25], abs=0.06)
    six, best = (falp.evaluate(each, Tanks(), 2000) for each in (constant(6), five))
    paired = falp.Score.of(six.returns - best.returns)
    assert table.loc["six"].tolist()[:4] == pytest.approx(
        [six.mean, six.stderr, paired.mean, paired.stderr]
    )
    assert table.loc["five", ["difference", "difference_stderr"]].tolist() == [0, 0]


def test_fresh_paths_are_still_shared():
    table = falp.compare({"one": five, "other": five}, Tanks(), episodes=5, seed=None)
    assert (table["difference"] == 0).all()


def test_a_rule_shares_the_agents_discount_and_two_discounts_are_refused():
    lake = gym.make("FrozenLake-v1")
    agent = falp.solve_exact(lake, 0.9)
    table = falp.compare({"rule": lambda states: agent.predict(states)[0], "agent": agent}, lake)
    assert table["mean"]["rule"] == table["mean"]["agent"] > 0
    with pytest.raises(ValueError, match="different ones"):
        falp.compare({"near": agent, "far": falp.solve_exact(lake, 0.99)}, lake)
    with pytest.raises(ValueError, match="must be a dict"):
        falp.compare([agent], lake)


def test_a_log_gives_estimates_and_says_so():
    # The state and the action both alternate, and the reward is the action.
    states = np.arange(400) % 2
    actions = np.arange(400) // 2 % 2
    spaces = dict.fromkeys(["observation_space", "action_space"], gym.spaces.Discrete(2))
    log = falp.Transitions.from_arrays(states, actions, actions, 1 - states, 0 * states, **spaces)
    table = falp.compare({"idle": constant(0), "busy": constant(1)}, log, 10, discount=0.5)
    assert table["difference"].tolist() == pytest.approx([-2, 0], abs=0.02)
    with pytest.warns(UserWarning, match="learned from it"):
        steps = falp.simulate(constant(1), log, episodes=1, steps=4, discount=0.5)
    assert steps["state"].tolist() == [0, 1, 0, 1]
