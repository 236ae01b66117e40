"""The problems that have a reference policy: each reference against something independent."""

import cvxpy as cp
import numpy as np
import pytest

import falp
from falp.benchmarks import dispatch, plant
from falp.benchmarks.cell import Cell, run_cell
from falp.benchmarks.controls import controls_of
from falp.benchmarks.problems import GROUPS, REFERENCED, make_env
from falp.benchmarks.results import results_frame
from falp.benchmarks.scenario_tree import tree_return
from falp.benchmarks.tables import Tables
from falp.envs.adapters.resolve import problem_of

# The optimal returns in SDDP.jl's examples, each with half a unit of its last digit.
PUBLISHED = {
    "air-conditioning": (-62_500, 0.5),
    "asset-management": (-1.514, 5e-4),
    "tuition": (-1.514, 5e-4),
    "capacity-expansion": (-406_712.49, 5e-3),
    "hydro-valley": (855.0, 0.05),
}


def with_first_levels(model):
    return lambda states: model.rule(states, model.levels)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_extensive_form_earns_the_published_optimum_and_the_rule_no_more(name):
    model = REFERENCED[name]()
    problem = problem_of(model)
    optimum, rounding = PUBLISHED[name]
    assert tree_return(model.reference_policy(), problem) == pytest.approx(optimum, abs=rounding)
    assert tree_return(with_first_levels(model), problem) <= optimum + rounding


def test_using_water_first_has_the_published_cost():
    model = REFERENCED["single-reservoir"]()
    best = falp.evaluate(model.reference_policy(), model, 4000)
    assert best.mean == pytest.approx(-119.167, abs=3 * best.stderr)
    assert falp.evaluate(with_first_levels(model), model, 4000).mean < best.mean


@pytest.mark.slow
def test_riccatis_gains_beat_their_neighbours():
    model = REFERENCED["regulator"]()
    optimal = model.reference_policy()
    best = falp.evaluate(optimal, model, 50).mean
    for change in 6 * np.vstack([np.eye(2), -np.eye(2)]):

        def changed(states, change=change):
            return optimal(states) + model.rule(states, change)

        assert falp.evaluate(changed, model, 50).mean < best


def test_the_batterys_value_iteration_agrees_with_a_linear_program():
    rng = np.random.default_rng(0)
    prices = rng.uniform(20, 140, 24)
    net_loads = rng.uniform(-1, 1, 24)
    discounts = 0.99 ** np.arange(24)
    filled, emptied = cp.Variable((2, 24), bounds=[0, 1])
    charges = 2 + cp.cumsum(filled - emptied)
    metered = net_loads + filled / 0.95 - 0.95 * emptied
    costs = cp.multiply(prices, cp.maximum(metered, metered / 2)) + 5 * (filled + emptied)
    least = cp.Problem(cp.Minimize(discounts @ costs), [charges >= 0, charges <= 4]).solve()

    worths = dispatch.iterated_worths(
        prices[:, None], net_loads[:, None], np.eye(1), 5, 0.99, points=2001, days=1
    )
    charge = np.array([[2.0]])
    earned = 0.0
    for hour, discount in enumerate(discounts):
        market = prices[hour], net_loads[hour], 5
        flow = dispatch.greedy_flows(worths[hour], charge, *market)
        earned += discount * dispatch.earnings(flow, *market).item()
        charge = charge + flow
    assert -earned == pytest.approx(least, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["worn-battery", "convex-battery"])
def test_a_batterys_reference_beats_the_rule(name):
    model = REFERENCED[name]()
    best, rule = (
        falp.evaluate(policy, model, 20, average=True, steps=96).mean
        for policy in (model.reference_policy(), with_first_levels(model))
    )
    assert rule < best


def test_the_plants_convex_statement_has_the_same_costs():
    model = plant.Plant()
    convex = problem_of(plant.ConvexPlant()).model
    surprises, chances = model.noise_cases()
    rng = np.random.default_rng(0)
    for month in range(11):
        stocks = rng.uniform(-30, 30, 4)
        batches = rng.uniform(0, 25, (1, 4))
        states = np.tile([*stocks, month], (len(chances), 1))
        following, rewards, _ = model.step(states, batches, surprises)
        seen = np.array([[*stocks, 0, 0, 0, 0, 0, month]])
        after, reward, _ = convex.step(seen, batches, rng.random((1, 2)))
        assert reward.item() == pytest.approx(chances @ rewards)
        left = after[:, :4] - after[:, 4:8]
        assert np.isclose(following[:, :4], left).all(axis=1).any()


@pytest.mark.slow
def test_the_plants_reference_beats_the_rule_in_both_statements(monkeypatch):
    monkeypatch.setattr(plant, "_ROUNDS", 5)
    model = plant.Plant()
    reference = model.reference_policy()
    best = falp.evaluate(reference, model, 30).mean
    assert falp.evaluate(with_first_levels(model), model, 30).mean < best
    assert falp.evaluate(reference, plant.ScaledPlant(), 30).mean == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", GROUPS["convex"])
def test_any_controls_give_decisions_that_need_no_projection(name):
    problem = problem_of(make_env(name, {}))
    controls = controls_of(problem)
    low, high = controls.control_space.low, controls.control_space.high
    rng = np.random.default_rng(0)
    states = problem.model.initial_states(50, rng)
    for _ in range(problem.horizon or 12):
        wanted = (low + (high - low) * rng.uniform(-0.3, 1.3, (50, len(low)))).clip(low, high)
        actions = controls.completed(states, wanted)
        np.testing.assert_array_equal(problem.cut_back(states, actions), actions)
        states = problem.step(states, actions, problem.draw_noise(50, rng))[0]


@pytest.mark.slow
def test_the_convex_table_has_the_worst_seed_beside_the_rule_and_ppo(tmp_path):
    name = "asset-management"
    cells = [Cell(name, agent, 0, 10) for agent in ("sddp", "rule", "reference")]
    cells.append(Cell(name, "ppo(n_steps=16)", 1, 10, steps=256))
    records = list(map(run_cell, cells))
    assert [record["error"] for record in records if "error" in record] == []
    frame = results_frame(records)
    gaps = frame.set_index("agent")["gap_to_reference"]
    assert abs(gaps["sddp"]) < 0.01 < min(gaps["rule"], gaps["ppo(n_steps=16)"])

    frame.loc[len(frame)] = frame.loc[0].to_dict() | {"gap_to_reference": 7.0, "fit_seconds": 90}
    frame.to_csv(tmp_path / "convex.csv")
    row = Tables(tmp_path).build("convex").splitlines()[-1]
    assert row.startswith(f"| {name} | exact: extensive form | return -1.51 | 7.00 (90 s) | ")
    assert row.split(" | ")[4] == f"{gaps['rule']:.2f}"
