"""The long-run average reward, against linear programs, closed forms and published optima."""

import gymnasium as gym
import numpy as np
import pytest
from problems import Regulator, inventory
from scipy.optimize import linprog

import falp
from falp.benchmarks.problems import make_env, reference


def gain_by_linear_program(moves, rewards):
    """The least g with g + h(s) >= r(s, a) + E h(s'), which is the gain if all states connect."""
    actions, states, _ = moves.shape
    rows = np.column_stack([-np.ones(actions * states), np.vstack(moves - np.eye(states))])
    return linprog(np.eye(states + 1)[0], rows, -rewards.T.ravel(), bounds=(None, None)).fun


def sure_moves(*targets):
    """A transition matrix for each action, from the state that each state leads to."""
    return np.eye(len(targets[0]))[np.array(targets)]


@pytest.mark.parametrize("seed", range(6))
def test_the_gain_and_the_bound_are_those_of_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(12, 0.05), (3, 12)).round(3)
    moves /= moves.sum(axis=2, keepdims=True)
    # This action goes round all the states, so they connect, and some policies are periodic.
    moves[0] = np.roll(np.eye(12), 1, axis=1)
    rewards = rng.normal(size=(12, 3)) * 10.0 ** (seed - 2)
    model = falp.TableModel(moves, rewards, discount=0.5)
    best = gain_by_linear_program(moves, rewards)
    agent = falp.solve_exact(model, average=True)
    limit = falp.bound(model, average=True)
    assert agent.gain == pytest.approx(best, rel=1e-6)
    assert agent.history[-1].error < 1e-6 * abs(best)
    assert limit.guaranteed and limit.value == pytest.approx(best, rel=1e-6)


def test_a_long_cycle_is_preferred_though_its_reward_comes_late():
    # Staying at the start earns 1 a period. A tour of 300 periods earns 330 at its end.
    count = 300
    onwards = np.roll(np.arange(count), -1)
    rewards = np.zeros((count, 2))
    rewards[0, 0] = 1.0
    rewards[-1] = 330.0
    model = falp.TableModel(sure_moves([0, *onwards[1:]], onwards), rewards, discount=0.99)
    agent = falp.solve_exact(model, average=True)
    assert falp.solve_exact(model).act(0) == 0
    assert agent.act(0) == 1 and agent.gain == pytest.approx(1.1, abs=1e-7)


class Queue(falp.Model):
    """Each period a customer comes or one is served. Admitting one earns 8, and waiting costs."""

    observation_space = gym.spaces.Discrete(3000)
    action_space = gym.spaces.Discrete(2)
    discount = 0.9

    def initial_states(self, count, rng):
        return np.zeros((count, 1))

    def noise_cases(self):
        return np.array([[0], [1]]), np.array([0.55, 0.45])

    def step(self, states, actions, noise):
        joins = (noise == 1) & (actions == 1) & (states < 2999)
        following = np.maximum(states + joins - (noise == 0), 0)
        return following, (8 * joins - 0.1 * states)[:, 0], np.zeros(len(states), bool)


def test_admission_to_a_queue_meets_the_closed_form_and_survives_saving(tmp_path):
    def gain(room):
        chances = (0.45 / 0.55) ** np.arange(room + 1)
        chances /= chances.sum()
        return 8 * 0.45 * (1 - chances[-1]) - 0.1 * chances @ np.arange(room + 1)

    room = max(range(50), key=gain)
    falp.solve_exact(Queue(), average=True).save(tmp_path / "queue.npz")
    agent = falp.load(tmp_path / "queue.npz", env=Queue())
    assert abs(agent.gain - gain(room)) <= agent.history[-1].error < 1e-4
    assert (agent.act(room - 1), agent.act(room)) == (1, 0)
    assert agent.action_values(3).max() == pytest.approx(agent.value(3), abs=1e-4)


@pytest.mark.parametrize("penalty", [4, 9, 19, 39])
@pytest.mark.parametrize("demand", ["poisson", "geometric"])
def test_zipkins_lost_sales_optima(demand, penalty):
    name = f"lost-{demand}-{penalty}-2"
    agent = falp.solve_exact(make_env(name, {}), average=True)
    assert -agent.gain == pytest.approx(reference(name)["best"], abs=0.0051)


def test_an_episode_that_ends_starts_again_as_in_evaluate():
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    agent = falp.solve_exact(lake, average=True)
    # The shortest way across takes six steps.
    assert agent.gain == pytest.approx(1 / 6)
    assert falp.evaluate(agent, lake, 2, average=True, steps=60).mean == pytest.approx(1 / 6)


def test_a_choice_between_recurrent_classes_is_solved():
    rewards = [[50, 0], [1, 1], [2, 2]]
    model = falp.TableModel(sure_moves([1, 1, 2], [2, 1, 2]), rewards, discount=0.9)
    agent = falp.solve_exact(model, average=True)
    assert agent.act(0) == 1 and agent.gain == pytest.approx(2)
    # Its relative values must not pass for discounted ones.
    assert falp.bound(agent, model).value == pytest.approx(50 + 0.9 / 0.1)


@pytest.mark.parametrize("solve", [falp.solve_exact, falp.bound])
def test_chance_between_recurrent_classes_is_refused_by_name(solve):
    model = falp.TableModel([[[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]], [0, 1, 2], discount=0.9)
    with pytest.raises(ValueError, match="several recurrent classes"):
        solve(model, average=True)


@pytest.mark.parametrize("solve", [falp.solve_exact, falp.bound])
@pytest.mark.parametrize("make", [inventory, Regulator])
def test_a_problem_that_is_not_finite_is_refused(solve, make):
    with pytest.raises(ValueError, match="average=True|exactly|solve_exact"):
        solve(make(), average=True)
