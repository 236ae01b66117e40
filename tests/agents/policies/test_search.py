import itertools

import gymnasium as gym
import numpy as np
import pytest
from problems import LinearSystem, Regulator, changed

import falp
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.search import candidate_actions
from falp.agents.policies.values import ZeroValue
from falp.envs.core import describe


def lookahead(model):
    return Bellman(describe(model), lambda states: -((states @ model.curvature) * states).sum(1))


@pytest.mark.parametrize(("size", "entries"), [(3, 2), (8, 5), (60, 60)])
def test_with_the_exact_values_it_finds_the_riccati_action(size, entries):
    model, states = LinearSystem(size, entries), np.random.default_rng(0).normal(size=(6, size))
    assert lookahead(model).best_actions(states) == pytest.approx(
        model.predict(states)[0], abs=0.15
    )


def one_step(space, reward, allowed=None):
    """The best action of a problem that has only this reward, at the states 0 to 19."""
    model = changed(
        Regulator(),
        action_space=space,
        observation_space=gym.spaces.Box(0, 20, (1,)),
        noise_dim=0,
        step=lambda self, s, a, noise: (s, reward(s, a), np.ones(len(s), bool)),
        **({"allowed": lambda self, s, a: allowed(s, a)} if allowed else {}),
    )
    return Bellman(describe(model), ZeroValue()).best_actions(np.arange(20.0)[:, None])


def test_whole_numbers_that_substitute_for_each_other_agree_with_trying_them_all():
    def reward(states, actions):
        return -((actions.sum(axis=1) - states[:, 0]) ** 2) - 0.1 * actions**2 @ [1, 2, 3]

    found = one_step(gym.spaces.MultiDiscrete([15] * 3), reward)
    every = np.array(list(itertools.product(range(15), repeat=3)))
    best = [reward(np.full((len(every), 1), state), every).max() for state in range(20)]
    assert reward(np.arange(20)[:, None], found) == pytest.approx(best, abs=0.11)


def test_a_shared_limit_is_split_as_the_closed_form_says():
    weights = np.array([1.0, 2, 5])
    found = one_step(
        gym.spaces.Box(0, 20, (3,)),
        lambda s, a: np.log(a + 1e-9) @ weights,
        lambda s, a: a.sum(axis=1) <= s[:, 0],
    )
    assert (found.sum(axis=1) <= np.arange(20)).all()
    assert found[5:] == pytest.approx(np.outer(np.arange(5, 20), weights / 8), abs=0.5)


def test_a_fixed_charge_leaves_the_entry_that_is_not_worth_it_at_zero():
    found = one_step(
        gym.spaces.Box(0, 10, (2,)), lambda s, a: -((a - [2, 8]) ** 2 + 9 * (a > 0)).sum(axis=1)
    )
    assert found[0] == pytest.approx([0, 8], abs=0.1)


def test_a_wide_space_has_candidates_and_random_actions_within_a_tiny_limit():
    model = changed(
        LinearSystem(40, 40), allowed=lambda self, s, a: np.abs(a).sum(axis=1) <= 1 + s[:, 0] ** 2
    )
    sample = falp.sample_transitions(model, 200, distribution="initial")
    assert model.allowed(sample.states, sample.actions).all() and sample.actions.std() > 0.01
    assert len(candidate_actions(describe(model))) <= 64


@pytest.mark.parametrize("kind", [falp.FALP, falp.SelfGuidedFALP, falp.AdaptiveFALP])
def test_too_many_entries_are_refused_with_the_limit(kind):
    with pytest.raises(ValueError, match="61 entries, and the limit is 60"):
        kind().fit(LinearSystem(61, 61))
