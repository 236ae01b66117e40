"""Fixed charges, under which the best policy jumps from doing nothing to doing much."""

import itertools

import numpy as np
import pytest
from gymnasium import spaces
from problems import Regulator, inventory, shortfall

import falp
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.jumps import rewards_jump
from falp.envs.core import describe

AMOUNT, WHOLE, SIGNED = spaces.Box(0, 30, (1,)), spaces.Discrete(31), spaces.Box(-7, 30, (3,))


def rewarding(space, reward):
    def step(self, states, actions, noise):
        return states, reward(actions), np.zeros(len(states), dtype=bool)

    return describe(type("Rewarding", (Regulator,), {"action_space": space, "step": step})())


@pytest.mark.parametrize("space", [AMOUNT, WHOLE, SIGNED])
@pytest.mark.parametrize(
    ("reward", "jumps"),
    [
        (lambda a: -2 * a - 5 * (a != 0), True),  # a fixed charge
        (lambda a: -2 * a - 5 * (a > 12.5), True),  # a second truck
        (lambda a: -a * np.where(a < 20, 2, 1.5), True),  # a discount on all units
        (lambda a: -2 * a + 1e9, False),
        (lambda a: -((a - 11) ** 2), False),
        (lambda a: -2 * np.minimum(a, 9), False),
        (lambda a: -np.abs(a - 4.2), False),
        (lambda a: np.sqrt(np.abs(a)), False),
        (lambda a: np.log(np.abs(a)), False),
        (lambda a: 0 * a, False),
    ],
)
def test_jumps_are_told_from_bends_and_kinks(space, reward, jumps):
    assert rewards_jump(rewarding(space, lambda actions: reward(actions[:, -1]))) == jumps


@pytest.mark.parametrize(("charge", "best"), [(1, [2, 2, 2]), (20, [0, 0, 0])])
def test_the_search_does_nothing_if_a_shared_charge_outweighs_the_gain(charge, best):
    problem = rewarding(SIGNED, lambda a: -((a - 2) ** 2).sum(axis=1) - charge * a.any(axis=1))
    lookahead = Bellman(problem, lambda states: np.zeros(len(states)))
    (found,) = lookahead.best_actions(np.zeros((1, 1)))
    assert found == pytest.approx(best, rel=0.1, abs=0)


@pytest.mark.quality
def test_a_fixed_order_cost_is_solved_beyond_the_reach_of_a_grid():
    env = inventory(instance="5d-1", fixed_order_cost=100)
    assert shortfall(falp.AdaptiveFALP().fit(env), falp.solve_exact(env), env, 500) < 0.04


class JointOrders(falp.Model):
    """Two goods take two periods to arrive. Ordering costs 30, and 10 for each good ordered."""

    observation_space = spaces.Box(np.float32([-20, -20, 0, 0, 0]), np.float32([60, 60, 30, 30, 8]))
    action_space = spaces.Box(0, 30, (2,))
    discount, horizon, noise_dim = 0.95, 8, 2

    def initial_states(self, count, rng):
        return np.tile([8.0, 8, 4, 4, 0], (count, 1))

    def step(self, states, actions, noise):
        left, ordered = states[:, :2] - 8 * noise, actions > 0
        costs = (np.maximum(left, -9 * left) + 10 * ordered).sum(axis=1) + 30 * ordered.any(axis=1)
        stocks = (left + states[:, 2:4]).clip(-20, 60)
        return np.hstack([stocks, actions, states[:, 4:] + 1]), -costs, states[:, 4] == 7


@pytest.mark.quality
def test_joint_orders_cost_no_more_than_a_tuned_reorder_rule():
    def rule(point, level):
        def orders(states):
            positions = states[:, :2] + states[:, 2:4]
            due = (positions < point).any(axis=1, keepdims=True) & (states[:, 4:] < 5)
            return (due * (level - positions)).clip(0, 30)

        return orders

    model = JointOrders()
    rules = itertools.starmap(rule, itertools.product(range(6, 16, 2), range(14, 32, 3)))
    tuned = max(rules, key=lambda each: falp.evaluate(each, model, 300).mean)
    assert shortfall(falp.SelfGuidedFALP().fit(model), tuned, model, 300) < 0.01
