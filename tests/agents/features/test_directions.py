import numpy as np
from problems import LinearSystem, changed

from falp.agents.features.basis import Coordinates
from falp.agents.features.recipe import Mix, trial_directions
from falp.envs.core import describe
from falp.envs.networks import Chain, Warehouse


def directions_of(model, mix):
    """In the state's own units, each scaled so that its largest entry is 1."""
    problem, rng = describe(model), np.random.default_rng(0)
    states = model.start * rng.uniform(0.5, 1.5, (500, len(model.start)))
    coordinates = Coordinates.standardised(problem, states)
    found = trial_directions(coordinates, states, mix, rng).rows @ coordinates.axes.T
    return found / np.take_along_axis(found, np.abs(found).argmax(axis=1)[:, None], axis=1)


def test_a_single_stage_bends_along_partial_sums_of_its_pipeline():
    found = directions_of(Chain(stages=1, lead_time=3), Mix(gradients=0.5, bends=0.5))
    misses = np.abs(found[:, None] - np.tri(3)).max(axis=2)
    assert (misses.min(axis=1) < 1e-3).mean() > 0.95
    assert set(misses.argmin(axis=1)) == {0, 1, 2}


def test_bends_single_out_one_store_where_gradients_mix_them_all():
    def stores_seen(mix):
        found = directions_of(Warehouse(stores=4), mix)[:, :8].reshape(-1, 4, 2)
        return np.median((np.abs(found) > 1e-3).any(axis=2).sum(axis=1))

    assert stores_seen(Mix(gradients=0.0, bends=1.0)) == 1
    assert stores_seen(Mix(gradients=1.0)) > 1


def test_rewards_that_ignore_the_state_show_no_direction():
    def step(self, states, actions, noise):
        return states, -actions[:, 0], np.zeros(len(states), bool)

    assert not len(directions_of(changed(Chain(stages=1), step=step), Mix(0.5, 0.5)))


def test_linear_costs_of_stock_are_kinked_and_quadratic_ones_are_not():
    def kinked(model):
        problem, rng = describe(model), np.random.default_rng(0)
        states = model.sample_states(500, rng) / 4
        coordinates = Coordinates.standardised(problem, states)
        return trial_directions(coordinates, states, Mix(gradients=1.0), rng).kinked

    assert kinked(Chain(stages=2))
    assert not kinked(LinearSystem())
