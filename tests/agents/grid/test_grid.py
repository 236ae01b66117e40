"""The grid, on small problems whose best policies are known in closed form."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from problems import LinearSystem, Regulator, Shelf, changed, shortfall
from scipy.special import ndtri

import falp
from falp.agents.grid.design import Region, Span
from falp.envs.core import describe

pytestmark = [pytest.mark.quality, pytest.mark.filterwarnings("error::falp.PolicyWarning")]


def by_grid(model):
    agent = falp.AdaptiveFALP(exact=False).fit(model)
    assert {record.stage for record in agent.history} == {"constant", "grid"}
    return agent


class Fishery(falp.Model):
    """The catch may not exceed the stock. It is best to leave a fixed escapement (Reed, 1979)."""

    observation_space = action_space = spaces.Box(0, 5000, (1,))
    discount, escapement = 0.95, 1000 * (np.sqrt(1.8 * 0.95) - 1)

    def initial_states(self, count, rng):
        return np.full((count, 1), 300.0)

    def allowed(self, stock, catch):
        return (catch <= stock)[:, 0]

    def step(self, stock, catch, noise):
        left, luck = stock - catch, np.exp(0.25 * ndtri(noise) - 0.25**2 / 2)
        return luck * 1.8 * left / (1 + left / 1000), catch[:, 0], np.zeros(len(stock), bool)


def test_a_fishery_leaves_reeds_escapement_also_far_from_where_it_goes():
    stocks = np.array([[100.0], [400], [700], [4500]])
    catches = by_grid(Fishery()).predict(stocks)[0]
    assert catches[:3] == pytest.approx(np.maximum(stocks[:3] - Fishery.escapement, 0), abs=15)
    assert catches[3] == pytest.approx(4500 - Fishery.escapement, abs=100)


def test_it_narrows_spaces_that_are_a_hundred_times_too_wide():
    inner = LinearSystem(2, 2)
    wide = {"observation_space": spaces.Box(-1500, 1500, (2,))}
    model = changed(LinearSystem(2, 2), action_space=spaces.Box(-600, 600, (2,)), **wide)
    assert shortfall(by_grid(model), inner, inner, 200) < 0.005


@pytest.mark.parametrize("horizon", [None, 5])
def test_its_own_values_are_riccatis(horizon):
    model = Regulator(horizon)
    start = model.initial_states(1, None)
    assert by_grid(model).fitted.policy.value(start)[0] == pytest.approx(model.optimum(), rel=2e-3)


def test_on_whole_numbers_with_forbidden_actions_it_is_the_exact_solution():
    states = np.arange(13)
    assert np.array_equal(
        *(each(Shelf()).predict(states)[0] for each in (by_grid, falp.solve_exact))
    )


def test_mountain_car_reaches_the_flag_nearly_as_soon_as_is_possible():
    env = gym.make("MountainCar-v0")
    agent = falp.AdaptiveFALP(discount=0.99).fit(env)
    assert falp.evaluate(agent, env, 50, discount=1).mean > -105


class Tariff(falp.Model):
    """The state is a charge, the day of a 30-day cycle, and a count that moves at random."""

    observation_space = spaces.Box(0, np.float32([1, 29, 29]))
    action_space, discount = spaces.Box(0, 1, (1,)), 0.9

    def initial_states(self, count, rng):
        return np.zeros((count, 3))

    def step(self, states, actions, noise):
        moved = np.minimum(states[:, 2] + (noise[:, 0] < 0.5), 29)
        following = np.column_stack([actions, (states[:, 1] + 1) % 30, moved])
        return following, np.zeros(len(states)), np.zeros(len(states), bool)


def test_each_day_of_a_cycle_gets_a_node_however_coarse_the_grid():
    region = Region.of(describe(Tariff()), np.random.default_rng(0))
    charges, days, counts = region.design(region.least_rows, 0).lattice.axes
    assert days.tolist() == list(range(30))
    assert len(charges) == len(counts) == 5 and not (counts % 1).any()


def test_a_model_that_fails_off_its_paths_is_left_to_the_other_methods():
    def step(self, states, actions, noise):
        assert len(states) < 20_000 or np.abs(states).max() < 5.9
        return Regulator.step(self, states, actions, noise)

    agent = falp.AdaptiveFALP(iterations=3).fit(changed(Regulator(), step=step))
    assert "grid" in agent.plan.stages and "grid" not in [each.stage for each in agent.history]


def test_visits_in_two_clusters_leave_no_wide_gap_between_the_nodes():
    nodes = Span(0, 1, False, True).around(np.repeat([0.0, 1.0], 500)).nodes(41)
    assert np.diff(nodes).max() < 2.01 / 40 and np.diff(nodes).min() < 0.2 / 40
