import itertools

import numpy as np
import pytest
from gymnasium import spaces
from problems import SMALL, Constant, Regulator, inventory
from scipy.linalg import solve_discrete_are
from scipy.special import ndtri

import falp
from falp.agents.bounds.cutting import CuttingPlanes
from falp.agents.bounds.violation import climb, markov_chains, promising, violations_at, worst
from falp.agents.policies.values import LinearValue
from falp.benchmarks.problems import reference


@pytest.mark.quality
@pytest.mark.parametrize(("name", "width"), [("3d-1", 0.01), ("3d-8", 0.03), ("5d-2", 0.08)])
def test_the_papers_estimate_holds_and_is_tight_even_for_a_rough_agent(name, width):
    env, optimum = inventory(instance=name), reference(name)["optimal_cost"]
    limit = falp.bound(falp.FALP(**SMALL).fit(env), env, 1, method="constraint-violation search")
    assert (1 - width) * optimum < -limit.value < optimum
    assert not limit.guaranteed


def test_both_searches_find_at_least_what_a_dense_grid_finds():
    policy, rng = (
        falp.FALP(**SMALL).fit(inventory()).fitted.policy.bellman,
        np.random.default_rng(0),
    )
    grid = np.array(list(itertools.product(np.linspace(0, 1, 41), repeat=3)))
    largest = violations_at(policy, grid).max()
    starts = promising(policy, grid[:0], 2000, 100, rng)
    assert largest > 0
    assert climb(policy, starts, 15, rng).violations.max() >= 0.999 * largest
    climbed = climb(policy, starts, 15, rng)
    estimate, _ = markov_chains(policy, worst(climbed, 10), 300, 0.01 * largest, rng)
    assert largest <= estimate <= 1.05 * climbed.violations.max()


@pytest.mark.quality
def test_a_users_model_is_bounded_near_its_riccati_value():
    model = Regulator()
    limit = falp.bound(falp.FALP(**SMALL).fit(model), model)
    assert model.optimum() <= limit.value < 0.8 * model.optimum()


def test_a_bound_for_another_problem_is_refused():
    with pytest.raises(ValueError, match="env does not match"):
        falp.bound(falp.FALP(**SMALL).fit(inventory()), inventory(instance="3d-5"))


@pytest.mark.quality
def test_with_a_horizon_a_bound_is_worth_having_or_said_to_be_missing():
    model = Regulator(horizon=4)
    limit = falp.bound(falp.AdaptiveFALP().fit(model), model)
    assert model.optimum() <= limit.value < 0.9 * model.optimum()
    with pytest.warns(UserWarning, match="no useful bound"):
        assert falp.bound(Constant(3.0), model).value == np.inf


class Linear:
    def __init__(self, gain):
        self.gain = gain

    def predict(self, obs):
        return np.clip(-obs @ self.gain, -3, 3), None


class Rotation(falp.Model):
    """Three entries turn into one another, and three actions push on them."""

    discount, noise_dim = 0.9, 3
    observation_space, action_space = spaces.Box(-20, 20, (3,)), spaces.Box(-8, 8, (3,))
    turn, push = (
        0.95 * np.roll(np.eye(3), 1, axis=0),
        np.array([[1, 0.3, 0], [0, 0.7, 0], [0.2, 0, 0.5]]),
    )

    def initial_states(self, count, rng):
        return np.ones((count, 3))

    def noise(self, uniform):
        return ndtri(uniform)

    def step(self, states, actions, noise):
        following = np.clip(states @ self.turn.T + actions @ self.push.T + noise, -20, 20)
        return following, -(states**2).sum(1) - (actions**2).sum(1), np.zeros(len(states), bool)


@pytest.mark.quality
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_regulator_with_several_actions_is_bounded_near_its_optimum():
    a, b = 0.9**0.5 * Rotation.turn, 0.9**0.5 * Rotation.push
    costs = solve_discrete_are(a, b, np.eye(3), np.eye(3))
    gain, optimum = (
        np.linalg.solve(np.eye(3) + b.T @ costs @ b, b.T @ costs @ a),
        -costs.sum() - 9 * costs.trace(),
    )
    assert optimum < falp.bound(Linear(gain.T), Rotation()).value < 0.9 * optimum


@pytest.mark.slow
def test_a_failed_fit_leaves_the_trivial_bound_and_a_warning(monkeypatch):
    class Toll(Regulator):
        def step(self, states, actions, noise):
            following, rewards, ended = super().step(states, actions, noise)
            return following, rewards - 0.01, ended

    def useless(planes, *_):
        return LinearValue(planes.basis, np.full((1, planes.basis.size), 1e3))

    monkeypatch.setattr(CuttingPlanes, "refine", useless)
    model, size = Toll(), Toll.observation_space.shape[0]
    with pytest.warns(UserWarning, match="far from the policy's return"):
        limit = falp.bound(Linear(np.zeros((size, 1))), model)
    assert model.optimum() < limit.value < -0.009 / (1 - model.discount)
