"""A coupled agent's decision against brute force, and against SciPy on the whole knapsack."""

import itertools

import numpy as np
import pytest
from coupled_parts import menu
from scipy import optimize

import falp
from falp.agents.coupled import knapsack
from falp.agents.coupled.knapsack import Knapsack


def random_case(seed):
    """Up to seven parts and four resources, with repeats, ties, gaps and very unequal scales."""
    rng = np.random.default_rng(seed)
    kinds, actions, resources = rng.integers(2, 7), rng.integers(2, 5), rng.integers(1, 5)
    usage = rng.uniform(0.2, 3, (kinds, actions, resources))
    usage = [usage, np.ceil(usage), usage.round(1)][seed % 3]
    usage *= rng.random((kinds, 1, resources)) < 0.7
    usage[np.arange(kinds), idle := rng.integers(actions, size=kinds)] = 0
    pays = rng.normal(size=(kinds, 3, actions)) + usage.sum(axis=2)[:, None]
    pays = (pays.round() if seed % 4 == 0 else pays) * 10.0 ** rng.integers(-6, 7)
    pays[0, 1, idle[0] - 1] = -np.inf
    which = rng.integers(kinds, size=rng.integers(3, 8))
    usage = usage[which] * 10.0 ** rng.integers(-3, 4, resources)
    capacity = usage.max(axis=1).sum(axis=0) * rng.choice([0, 0.25, 0.4, 0.5, 0.7], resources)
    return pays[which], usage, capacity


def brute_force(scores, usage, capacity):
    parts = np.arange(len(scores))
    every = np.array(list(itertools.product(range(scores.shape[1]), repeat=len(scores))))
    fits = (usage[parts, every].sum(axis=1) <= capacity * (1 + 1e-12)).all(axis=1)
    return scores[parts, every[fits]].sum(axis=1).max()


def assert_best(chosen, scores, usage, capacity):
    parts, best = np.arange(len(scores)), brute_force(scores, usage, capacity)
    assert (usage[parts, chosen].sum(axis=0) <= capacity * (1 + 1e-12)).all()
    size = np.abs(scores[np.isfinite(scores)]).max()
    assert scores[parts, chosen].sum() == pytest.approx(best, abs=1e-7 * size, rel=0)


@pytest.mark.parametrize("seed", range(24))
def test_an_agent_decides_as_brute_force_does(seed):
    pays, usage, capacity = random_case(seed)
    agent = falp.FALP().fit(falp.Coupled([menu(each) for each in pays], usage, capacity))
    states = np.random.default_rng(seed).integers(3, size=(8, len(pays)))
    for state, chosen in zip(states, agent.predict(states)[0], strict=True):
        assert_best(chosen, pays[np.arange(len(pays)), state], usage, capacity)


def test_the_knapsack_agrees_with_brute_force():
    for seed in range(100, 400):
        pays, usage, capacity = random_case(seed)
        scores = pays.swapaxes(0, 1)
        choices = Knapsack(usage, capacity * (1 + 1e-12)).best(scores)
        for own, chosen in zip(scores, choices, strict=True):
            assert_best(chosen, own, usage, capacity)


def test_milp_finishes_what_the_search_leaves(monkeypatch):
    monkeypatch.setattr(knapsack, "_SEARCH_STEPS", 0)
    monkeypatch.setattr(knapsack, "_GAP_TOLERANCE", 1e-9)
    for seed in range(40):
        pays, usage, capacity = random_case(seed)
        (chosen,) = Knapsack(usage, capacity * (1 + 1e-12)).best(pays[None, :, 1])
        assert_best(chosen, pays[:, 1], usage, capacity)


@pytest.mark.parametrize("size", [1, 0.5, 0.3, 0.51, 1 / 3])
@pytest.mark.parametrize("shared", [0, 1], ids=["apart", "linked"])
def test_many_equal_parts_fill_every_resource_with_no_call_of_milp(size, shared, monkeypatch):
    """Each of three sites has room for 40 of its 100 jobs. A fourth resource may link them."""
    monkeypatch.delattr(optimize, "milp")
    sites = np.repeat(np.eye(3), 100, axis=0)
    needs = size * np.column_stack([sites, np.full(300, shared)])
    scores = np.outer(sites @ [900, 7, 0.05], [0, 1])
    limits = size * np.array([40.2, 40.2, 40.2, 130])
    (chosen,) = Knapsack(np.stack([0 * needs, needs], axis=1), limits).best(scores[None])
    assert (chosen @ sites).tolist() == [40, 40, 40]


def test_a_huge_penalty_on_one_part_does_not_blunt_the_others():
    pays, usage, capacity = random_case(7)
    scores = pays[:, 0] / np.abs(pays[:, 0]).max()
    scores[0] -= 1e7 * ~usage[0].any(axis=1)
    (chosen,) = Knapsack(usage, capacity).best(scores[None])
    total = scores[np.arange(len(scores)), chosen].sum()
    assert total == pytest.approx(brute_force(scores, usage, capacity), abs=1e-6, rel=0)
