"""Self-guided FALP's defaults on problems unlike the paper's, against their known optima."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from problems import LinearSystem, changed, inventory, shortfall
from scipy.optimize import minimize

import falp
from falp.agents.simulation.states import extreme_states
from falp.benchmarks.rules import FieldOptimum, FieldRule
from falp.envs.adapters.resolve import problem_of
from falp.envs.fields import DynamicPricing, TradeExecution
from falp.envs.networks import Chain

pytestmark = pytest.mark.slow


def fitted(model, **sizes):
    with warnings.catch_warnings(action="error"):
        return falp.SelfGuidedFALP(**sizes).fit(model)


def test_a_chain_gets_near_its_echelon_policy_by_lps_that_go_through_cvxpy():
    model = changed(Chain(stages=3), discount=0.95)
    agent = fitted(model, n_features=120, n_constraints=24_000)
    assert shortfall(agent, FieldRule().fit(model), model, 100) < 0.04
    sizes = [record.n_features for record in agent.history]
    assert sizes == sorted(set(sizes)) and sizes[-1] == 120
    assert "NORMAL_EQUATIONS+PIQP" in {record.solver for record in agent.history}
    assert any(agent.fitted.state.smoothed_wins)


def test_a_state_box_a_hundred_times_too_wide_costs_little():
    model = changed(LinearSystem(), observation_space=gym.spaces.Box(-1500, 1500, (3,)))
    assert shortfall(fitted(model, n_features=60, n_constraints=12_000), model, model, 40) < 0.02


@pytest.mark.parametrize("seed", range(5))
def test_extreme_states_include_a_full_backlog_with_nothing_on_order(seed):
    problem = problem_of(inventory(instance="5d-1"))
    rng = np.random.default_rng(seed)
    uniform = problem.model.sample_states(2000, rng)
    extreme = extreme_states(problem, uniform, 2000, rng)

    def cornered(states):
        return ((states[:, 0] < -9) & (states[:, 1:].sum(axis=1) < 1)).mean()

    assert cornered(uniform) < 0.001 and cornered(extreme) > 0.03


def test_a_fit_that_starts_in_a_full_backlog_finds_the_way_out():
    env = inventory(instance="3d-7", initial_state=[-10, 0, 0])
    agent = fitted(env, n_features=100, n_constraints=16_000)
    assert shortfall(agent, falp.BaseStock().fit(env), env, 200) < 0.02


def test_the_climb_finds_the_lookaheads_peak():
    policy = fitted(LinearSystem(), n_features=40, n_constraints=6000).fitted.policy
    states = np.random.default_rng(0).normal(size=(20, 3))
    assert policy.typical is not None
    misses = []
    for state, action in zip(states, policy.decide(states), strict=True):

        def loss(action, state=state):
            return -policy.bellman.of(state[None], action[None]).item()

        misses.append(loss(action) - minimize(loss, action, method="Nelder-Mead").fun)
    assert np.mean(misses) < 0.02  # a step costs about 6


def test_trades_with_a_horizon_get_near_the_riccati_policy():
    model = TradeExecution(dates=5)
    assert shortfall(fitted(model), FieldOptimum().fit(model), model, 500) < 0.02


def test_the_search_does_not_stall_at_prices_at_which_nobody_buys():
    model = DynamicPricing(rooms=2, periods=24)  # too many states for a weight each
    agent = fitted(model, n_features=40, n_constraints=3000)
    assert shortfall(agent, FieldOptimum().fit(model), model, 2000) < 0.02


class Endowment(falp.Model):
    """Spend a share of wealth, whose rest grows at random, for a utility of -1 / spending^2."""

    observation_space, action_space = gym.spaces.Box(0, np.inf), gym.spaces.Box(0.01, 0.3)
    discount = 0.9

    def initial_states(self, count, rng):
        return np.full((count, 1), 1e5)

    def states_at(self, unit):
        return 10 ** (4 + 2 * unit)

    def step(self, states, actions, noise):
        spent = states * actions
        return (states - spent) * (0.95 + 0.25 * noise), -(spent[:, 0] ** -2), spent[:, 0] < 0

    def predict(self, obs):
        """Samuelson's constant share. The mean of growth^-2 is 1 / (0.95 * 1.2)."""
        return np.full((len(obs), 1), 1 - (self.discount / (0.95 * 1.2)) ** (1 / 3)), None


def test_values_that_span_orders_of_magnitude_do_not_defeat_the_solvers():
    model = Endowment()
    assert shortfall(fitted(model, n_features=60, n_constraints=8000), model, model, 200) < 0.05
