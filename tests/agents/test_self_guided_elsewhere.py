"""Self-guided FALP's defaults on problems unlike the paper's, against their known optima."""

import warnings
from dataclasses import replace
from unittest.mock import patch

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from problems import LinearSystem, changed, inventory, shortfall
from scipy.optimize import minimize

import falp
from falp.agents.core.fit import Candidate
from falp.agents.features.cycles import Cycle, cycle_in
from falp.agents.lp.corners import unrecovered_states
from falp.benchmarks.rules import FieldOptimum, FieldRule
from falp.benchmarks.small_models import Endowment
from falp.envs.adapters.resolve import problem_of
from falp.envs.fields import DynamicPricing, TradeExecution
from falp.envs.networks import Chain

pytestmark = pytest.mark.slow


def fitted(model, **sizes):
    with warnings.catch_warnings(action="error"):
        return falp.SelfGuidedFALP(**sizes).fit(model)


@pytest.mark.quality
def test_a_chain_gets_near_its_echelon_policy_by_lps_that_go_through_cvxpy():
    model = changed(Chain(stages=3), discount=0.95)
    with patch.object(cp.Problem, "unpack", autospec=True, side_effect=cp.Problem.unpack) as spy:
        agent = fitted(model, n_features=120, n_constraints=24_000)
    statuses = [call.args[0].status for call in spy.call_args_list]
    assert statuses.count(cp.OPTIMAL) >= len(agent.history)
    assert shortfall(agent, FieldRule().fit(model), model, 100) < 0.04
    sizes = [record.n_features for record in agent.history]
    assert sizes == sorted(set(sizes)) and sizes[-1] == 120
    assert "NORMAL_EQUATIONS+PIQP" in {record.solver for record in agent.history}
    assert set(agent.fitted.state.winners) != {"hard"}


def test_a_state_box_a_hundred_times_too_wide_costs_little():
    model = changed(LinearSystem(), observation_space=gym.spaces.Box(-1500, 1500, (3,)))
    assert shortfall(fitted(model, n_features=60, n_constraints=12_000), model, model, 40) < 0.02


@pytest.mark.parametrize("instance", ["3d-7", "3d-11"])
def test_it_recovers_from_corners_that_its_own_paths_never_reach(instance):
    env = inventory(instance=instance)
    agent, rule = fitted(env), falp.BaseStock().fit(env)
    space = env.observation_space
    for corner in (space.low, 0 * space.low, space.high):
        there = inventory(instance=instance, initial_state=corner)
        assert shortfall(agent, rule, there, 10) < 0.1


def test_the_check_from_corners_finds_a_policy_that_stays_in_a_backlog():
    env, rng = inventory(), np.random.default_rng(0)
    agent = fitted(env, n_features=40, n_constraints=6000, iterations=3)
    sound = agent.fitted.policy
    wide = sound.problem.model.sample_states(2000, rng)

    class Trapped(type(sound)):
        def decide(self, states):
            return sound.decide(states) * (states.sum(axis=1, keepdims=True) > -5)

    trapped = Trapped(sound.problem, sound.value, sound.actions)
    assert not len(unrecovered_states(sound, wide, rng))
    assert unrecovered_states(trapped, wide, rng)[-1] == pytest.approx([-10, 0, 0])
    # The two earn alike on ordinary paths, so the corners must decide between them.
    job = agent._job(env)
    algorithm = agent._algorithm(job, agent._plan(job), agent.fitted)
    assert not algorithm.validate(Candidate(trapped, None, {})).wins
    algorithm.fit = replace(agent.fitted, policy=trapped, returns=0.99 * agent.fitted.returns)
    assert algorithm.validate(Candidate(sound, None, {})).wins


def test_of_two_equal_policies_the_one_whose_values_match_its_return_is_kept():
    env = inventory()
    agent = fitted(env, n_features=40, n_constraints=6000, iterations=3)
    sound = agent.fitted.policy
    # A constant moves every value alike, and so changes no decision.
    weights = sound.value.weights.copy()
    weights[:, 0] += 1000
    shifted = replace(sound, value=replace(sound.value, weights=weights))
    job = agent._job(env)
    algorithm = agent._algorithm(job, agent._plan(job), agent.fitted)
    assert not algorithm.validate(Candidate(shifted, None, {})).wins
    algorithm.fit = replace(agent.fitted, policy=shifted, returns=0.995 * agent.fitted.returns)
    assert algorithm.validate(Candidate(sound, None, {})).wins


class Tank(falp.Model):
    """Buy or sell up to one unit a period, at prices that repeat, with room for two units."""

    observation_space = gym.spaces.Box(np.float32([0, 1]), np.float32([2, 6]))
    action_space, discount = gym.spaces.Box(-1, 1), 0.95
    noise_dim = 0
    prices = np.array([1.0, 5, 2, 3, 9, 4])

    def initial_states(self, count, rng):
        return np.tile([0.0, 1.0], (count, 1))

    def step(self, states, actions, noise):
        level, day = np.clip(states[:, 0] + actions[:, 0], 0, 2), np.rint(states[:, 1])
        paid = self.prices[day.astype(int) - 1] * (level - states[:, 0])
        return np.column_stack([level, day % 6 + 1]), -paid, level < 0

    def optimum(self):
        """Whole units are best, so dynamic programming on three levels is exact."""
        values, moves = np.zeros(3), np.arange(3) - np.arange(3)[:, None]
        for price in np.tile(self.prices[::-1], 60):
            scores = self.discount * values - price * moves
            values = np.where(abs(moves) <= 1, scores, -np.inf).max(axis=1)
        return values[0]


def test_each_phase_of_a_cycle_gets_its_own_weights_and_a_file_keeps_them(tmp_path):
    model = Tank()
    assert cycle_in(problem_of(model)) == Cycle(entry=1, first=1, length=6)
    assert cycle_in(problem_of(inventory(integer_orders=True))) is None
    fitted(model, n_features=20, n_constraints=3000, batch_size=10).save(tmp_path / "tank.npz")
    agent = falp.load(tmp_path / "tank.npz", model).partial_fit(model)
    assert len(agent.fitted.policy.value.weights) == 6
    assert falp.evaluate(agent, model, 2).mean == pytest.approx(model.optimum(), rel=0.01)
    assert agent.value([0, 1]) == pytest.approx(model.optimum(), rel=0.03)


@pytest.mark.parametrize("gain", [0.0, 0.05])
def test_spare_iterations_are_made_only_while_the_return_rises(gain):
    model = Tank()
    agent = fitted(model, n_constraints=3000)
    assert agent.plan.iterations - agent.plan.spare_iterations <= len(agent.history)
    assert len(agent.history) < agent.plan.iterations
    history = tuple(
        replace(agent.history[-1], iteration=n, best_iteration=n, validation=1 + gain * n)
        for n in range(1, agent.plan.iterations)
    )
    fit = replace(agent.fitted, history=history)
    algorithm = agent._algorithm(agent._job(model), agent.plan, fit)
    assert algorithm.propose()  # The first is always made, since `partial_fit` asks for it.
    assert (algorithm.propose() is not None) == (gain > 0)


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


@pytest.mark.quality
def test_the_search_does_not_stall_at_prices_at_which_nobody_buys():
    model = DynamicPricing(rooms=2, periods=24)  # too many states for a weight each
    agent = fitted(model, n_features=40, n_constraints=3000)
    assert shortfall(agent, FieldOptimum().fit(model), model, 2000) < 0.02


class KnownEndowment(Endowment):
    def predict(self, obs):
        """Samuelson's constant share. The mean of growth^-2 is 1 / (0.95 * 1.2)."""
        return np.full((len(obs), 1), 1 - (self.discount / (0.95 * 1.2)) ** (1 / 3)), None


def test_values_that_span_orders_of_magnitude_do_not_defeat_the_solvers():
    model = KnownEndowment()
    assert shortfall(fitted(model, n_features=60, n_constraints=8000), model, model, 200) < 0.05
