"""A model must be that of the environment as the user left it: edited, or under masks."""

import gymnasium as gym
import numpy as np
import pytest
from problems import Shelf, table_values
from scipy import sparse

import falp


class Masked(gym.Wrapper):
    def __init__(self, env, rule):
        super().__init__(env)
        self.rule = rule

    def action_masks(self):
        return self.rule(self.unwrapped)


def test_a_wrappers_masks_become_part_of_a_table():
    env = Masked(gym.make("FrozenLake-v1"), lambda lake: np.arange(4) != lake.s % 3)
    agent, penalised = falp.solve_exact(env, discount=0.9), gym.make("FrozenLake-v1")
    for state, actions in penalised.unwrapped.P.items():
        actions[state % 3] = [(1.0, state, -1.0, True)]
    assert agent.value(0) == pytest.approx(table_values(penalised, 0.9)[0])
    assert agent.value(0) < 0.95 * table_values(gym.make("FrozenLake-v1"), 0.9)[0]


def test_masks_that_no_model_can_hold_are_refused_by_their_wrappers_name():
    fickle = Masked(
        gym.make("FrozenLake-v1"), lambda lake: np.arange(4) != lake.np_random.integers(4)
    )
    stricter = Masked(falp.ModelEnv(Shelf()), lambda shelf: np.arange(13) < 1)
    for env in (fickle, stricter):
        with pytest.raises(ValueError, match="Masked.*steps"):
            falp.solve_exact(env, discount=0.9)
    same = Masked(falp.ModelEnv(Shelf()), falp.ModelEnv.action_masks)
    assert falp.solve_exact(same).value(0) == falp.solve_exact(Shelf()).value(0)


@pytest.mark.parametrize("number", [np.int8, np.float32, np.array])
def test_a_classic_environment_keeps_its_edits_through_saving(number, tmp_path):
    env = gym.make("Pendulum-v1", g=number(3)).unwrapped
    env.max_torque, env.action_space = number(6), gym.spaces.Box(-6, 6, (1,))
    agent = falp.FALP(discount=0.5, n_features=10, n_constraints=500).fit(env)
    agent.save(tmp_path / "agent.npz")
    model, state = falp.load(tmp_path / "agent.npz").model, env.reset(seed=0)[0]
    following = model.step(state[None], np.array([[5.0]]), np.empty((1, 0)))[0][0]
    assert following == pytest.approx(env.step([5.0])[0], abs=1e-5)
    assert model.action_space == env.action_space


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.coo_array])
def test_rewards_for_each_transition_give_their_means(form):
    rng = np.random.default_rng(0)
    moves, paid = rng.dirichlet(np.ones(4), (3, 4)), rng.normal(size=(3, 4, 4))
    moves[0, 1], moves[1, 2] = [1, 0, 0, 0], 0
    means = (moves * paid).sum(axis=2).T
    # One such reward is for a transition that cannot happen, and one forbids an empty row.
    paid[0, 1, 3] = paid[1, 2] = means[2, 1] = -np.inf
    by_transition = falp.TableModel([*map(form, moves)], [*map(form, paid)], 0.9)
    by_pair = falp.TableModel(moves, means, 0.9)
    states = np.arange(4)
    assert falp.solve_exact(by_transition).action_values(states) == pytest.approx(
        falp.solve_exact(by_pair).action_values(states)
    )
