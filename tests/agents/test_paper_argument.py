"""Only `paper=True` selects the paper's own method."""

import json

import numpy as np
import pytest
from problems import Regulator, inventory, observations, short_option

import falp
from falp.agents.lp import solvers
from falp.agents.storage.migrations import migrated

TINY = {"n_features": 20, "batch_size": 10, "n_constraints": 1500}
SETTINGS = [
    {"features": "relu"},
    {"bandwidth": 0.3},
    {"relevance": "uniform"},
    {"constraints": "uniform"},
]
pytestmark = pytest.mark.filterwarnings("ignore::falp.PolicyWarning")


@pytest.mark.parametrize("setting", SETTINGS)
def test_no_other_setting_selects_the_papers_method(setting):
    for paper in (False, True):
        agent = falp.SelfGuidedFALP(**TINY, **setting, paper=paper).fit(Regulator())
        assert (agent.history[-1].best_iteration is None) == paper
        assert len(agent.fitted.state.visits) == (0 if paper else 2)


def test_a_fixed_list_of_features_still_gets_a_growing_sample():
    agent = falp.SelfGuidedFALP(features=np.square, n_constraints=1500).fit(Regulator())
    assert len(agent.fitted.state.visits) > 1
    assert agent.value([2]) == pytest.approx(Regulator().optimum(), rel=0.1)


def test_the_joint_lp_is_refused_by_name_outside_the_papers_method():
    with pytest.raises(ValueError, match="joint=True needs paper=True"):
        falp.SelfGuidedFALP(joint=True).fit(short_option())


@pytest.mark.parametrize(("instance", "features"), [("3d-1", 150), ("5d-1", 300), ("10d-1", 600)])
def test_the_papers_method_has_the_papers_sizes(instance, features):
    agent = falp.SelfGuidedFALP(paper=True)
    plan = agent._plan(agent._job(inventory(instance=instance)))
    assert (plan.n_features, plan.n_constraints, plan.iterations) == (features, 200_000, 6)
    assert not plan.ridges


def test_a_named_solver_gets_every_lp(monkeypatch):
    monkeypatch.delattr(solvers, "solve_standard_form")
    agent = falp.SelfGuidedFALP(**TINY, solver="CLARABEL").fit(Regulator())
    assert {record.solver for record in agent.history} == {"CLARABEL"}


@pytest.mark.parametrize("setting", SETTINGS)
def test_an_older_file_continues_by_the_method_that_its_setting_selected(setting, tmp_path):
    env, path = inventory(), tmp_path / "agent.npz"
    agent = falp.SelfGuidedFALP(n_constraints=1500, iterations=1, paper=True, **setting).fit(env)
    agent.save(path)
    with np.load(path) as file:
        members = dict(file)
    header = json.loads(str(members["header"]))
    del header["agent"]["fields"]["dict"]["paper"]
    header["agent"] = migrated(header | {"format_version": 4})["agent"]
    np.savez(path, **members | {"header": json.dumps(header)})
    states = observations(env)
    expected = agent.partial_fit(env).value(states)
    assert falp.load(path).partial_fit(env).value(states) == pytest.approx(expected)


@pytest.mark.parametrize("paper", [True, False])
def test_a_poor_policy_is_blamed_on_the_papers_method_only_if_that_was_asked_for(paper):
    env = inventory(instance="5d-1")
    with pytest.warns(falp.PolicyWarning) as caught:
        falp.FALP(paper=paper, n_features=2, n_constraints=500).fit(env)
    assert ("drop paper=True" in str(caught[0].message)) == paper
