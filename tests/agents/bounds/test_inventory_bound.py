"""The convex relaxation, against exact optima. Run this file to try 300 random instances."""

import numpy as np
import pytest
from problems import Constant, inventory, start
from scipy import stats

import falp
from falp.agents.bounds.inventory_backup import relaxations
from falp.agents.bounds.inventory_bound import Cuts
from falp.benchmarks.problems import reference
from falp.envs.inventory.model import InventoryModel

RELAXATION = "convex relaxation"


def random_instance(rng):
    lifetime = [1, 2, 3, None][rng.integers(4)]
    terms = {
        "lifetime": lifetime,
        "lead_time": int(rng.integers(3)),
        "max_order": int(rng.integers(4, 7)),
        "max_backlog": int(rng.choice([0, 0, 1, 4])),
        "discount": rng.choice([0.5, 0.8, 0.9]),
        "integer_orders": True,
        "pack_size": 2 if rng.random() < 0.15 else None,
    }
    scale = 10.0 ** rng.integers(-3, 4)
    for name in ("order", "holding", "disposal", "backlog", "lost_sale"):
        terms[f"{name}_cost"] = scale * rng.choice([0, 0.3, 1, 4, 50])
    if lifetime is None:
        terms["holding_cost"] += scale  # or there is no highest position to solve up to
    histories = rng.integers(5, size=(3, rng.integers(1, 6))).tolist()
    terms |= {"demand_cycle": histories} if rng.random() < 0.25 else {"demand": histories[0]}
    if rng.random() < 0.5:
        space = inventory(**terms).observation_space
        terms["initial_state"] = rng.integers(space.low, np.minimum(space.high, 6), endpoint=True)
    return inventory(**terms)


def costs_of(seed):
    env = random_instance(np.random.default_rng(seed))
    best = falp.solve_exact(env)
    limit = falp.bound(best, env, seed, method=RELAXATION)
    assert limit.guaranteed
    return -limit.value, -best.value(start(env))


@pytest.mark.quality
def test_it_never_crosses_the_optimum_and_is_usually_tight():
    bounds, optima = np.transpose([costs_of(seed) for seed in range(16)])
    assert (bounds <= optima * (1 + 1e-7) + 1e-12).all()
    assert np.median(bounds[optima > 0] / optima[optima > 0]) > 0.99


@pytest.mark.quality
@pytest.mark.parametrize("terms", [{}, {"lifetime": 3, "lead_time": 1}, {"lead_time": 0}])
def test_every_cut_lies_below_the_optimal_cost_everywhere(terms):
    env = inventory(demand=[0, 1, 1, 4], max_order=3, max_backlog=2, integer_orders=True, **terms)
    model, rng = env.unwrapped.model, np.random.default_rng(0)
    states = np.unique(np.rint(model.sample_states(3000, rng)), axis=0)
    (day,), cuts, optimal = (
        relaxations(model),
        Cuts(states.shape[1]),
        -falp.solve_exact(env).value(states),
    )
    for _ in range(150):
        # Poor guesses, states outside the space and a loose tolerance may only cost tightness.
        anywhere = 2 * rng.choice(states, 32) * rng.random((32, 1))
        cuts.add(cuts.back_up(day, anywhere, 3 * rng.random(32), rng.choice([0, 1e9])).cuts, 300)
    highest = (np.column_stack([states, np.ones(len(states))]) @ cuts.rows.T).max(axis=1)
    assert 0.8 < (highest / optimal).max() <= 1 + 1e-7


def test_a_newsvendor_has_its_closed_form():
    costs = {"order_cost": 0, "disposal_cost": 1, "backlog_cost": 0, "lost_sale_cost": 3}
    env = inventory(lifetime=1, lead_time=0, max_backlog=0, demand=stats.uniform(0, 8), **costs)
    assert 2.99 / 0.05 < -falp.bound(Constant(5.0), env).value <= 3 / 0.05


@pytest.mark.quality
@pytest.mark.parametrize("name", ["3d-1", "3d-7"])
def test_it_is_the_default_and_near_the_reference(name):
    limit = falp.bound(Constant(5.0), inventory(instance=name))
    assert (limit.method, limit.guaranteed, limit.stderr) == (RELAXATION, True, 0)
    assert 0.997 < -limit.value / reference(name)["optimal_cost"] < 1


def test_a_time_limit_that_is_too_short_still_gives_a_true_bound():
    assert 0 <= -falp.bound(Constant(5.0), inventory(), time_limit=1e-9).value < 1000


class Subsidised(InventoryModel):
    pass


@pytest.mark.parametrize(
    "env",
    [
        inventory(lifo_share=0.5),
        inventory(fixed_order_cost=1),
        Subsidised(**inventory().unwrapped.model.parameters()),
    ],
)
def test_it_is_refused_where_its_proof_does_not_hold(env):
    with pytest.raises(ValueError, match="method 'convex relaxation' needs"):
        falp.bound(Constant(5.0), env, method=RELAXATION)


@pytest.mark.parametrize("argument", [{"method": "convex"}, {"time_limit": 0}])
def test_bad_arguments_are_named(argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        falp.bound(Constant(5.0), inventory(), **argument)


if __name__ == "__main__":
    bounds, optima = np.transpose([costs_of(seed) for seed in range(300)])
    print("crossings:", (bounds > optima * (1 + 1e-7) + 1e-12).sum())
    print("median share of the optimum:", np.median(bounds[optima > 0] / optima[optima > 0]))
