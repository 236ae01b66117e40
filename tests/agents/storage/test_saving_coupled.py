"""Files of coupled agents whose parts are repeated, of today's format and of version 4."""

import copy
import json

import numpy as np
import pytest
from saved_cases import FIXTURES, REPEATED

import falp
from falp.agents.storage.arrays import NamedArrays, unpacked
from falp.benchmarks.coupled import outreach

FOLDER = FIXTURES / "v4" / "repeated"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def unshared(model):
    return falp.Coupled(list(map(copy.copy, model.parts)), model.usage, model.capacity)


def envs_for(name):
    """What a user may pass as `env`. A file holds tables, so for those it may also be nothing."""
    model = REPEATED[name]()
    return [model, unshared(model)] + [None] * (name != "own-class")


@pytest.mark.parametrize("name", REPEATED)
def test_a_file_of_version_4_acts_as_its_agent_did_and_can_be_saved_again(name, tmp_path):
    obs, actions, values = EXPECTED[name].values()
    for env in envs_for(name):
        old = falp.load(FOLDER / f"{name}.npz", env)
        old.save(tmp_path / "again.npz")
        for agent in (old, falp.load(tmp_path / "again.npz", env)):
            assert agent.value(obs) == pytest.approx(values)
            # Equal parts tie, so what must agree is the score of each decision.
            scores = agent.action_values(obs)
            ours, theirs = (
                scores[(np.array(each)[:, None] == agent.actions).all(axis=2)]
                for each in (agent.predict(obs)[0], actions)
            )
            assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP])
@pytest.mark.parametrize("name", REPEATED)
def test_a_loaded_agent_is_the_same_however_its_parts_are_shared(name, kind, tmp_path):
    obs = EXPECTED[name]["obs"]
    for fitted in envs_for(name)[:2]:
        agent = kind().fit(fitted)
        agent.save(tmp_path / "a.npz")
        for env in envs_for(name):
            loaded = falp.load(tmp_path / "a.npz", env)
            assert np.array_equal(loaded.predict(obs)[0], agent.predict(obs)[0])
            assert np.array_equal(loaded.value(obs), agent.value(obs))
        assert loaded.partial_fit(fitted).value(obs) == pytest.approx(agent.value(obs))


def test_parts_that_start_elsewhere_keep_their_own_tables(tmp_path):
    """The start is no part of what `load` compares, but it makes a part another kind."""
    agent = falp.FALP().fit(model := REPEATED["own-class"]())
    agent.save(tmp_path / "a.npz")
    parts = unshared(model).parts
    parts[0].initial_states = lambda count, rng: np.ones((count, 1))
    loaded = falp.load(tmp_path / "a.npz", falp.Coupled(parts, model.usage, model.capacity))
    obs = EXPECTED["own-class"]["obs"]
    assert np.array_equal(loaded.value(obs), agent.value(obs))


def test_a_file_has_few_members_and_holds_a_repeated_part_once(tmp_path):
    few = outreach(60, 6)
    falp.FALP().fit(falp.Coupled(few.parts * 3, few.usage * 3, 18)).save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as file:
        assert len(file.files) < 20 and str(file["header"]).count("tabular-model") == 60
    parts = falp.load(tmp_path / "a.npz").model.parts
    assert parts[7] is parts[67] is not parts[8]


def test_joined_arrays_come_back_as_they_were():
    grid = np.arange(6.0).reshape(2, 3)
    originals = [grid, grid.T, grid > 2, grid.astype(np.float32), grid[:0], np.array(4), grid]
    originals += [np.array(["a", "bc"]), np.arange(5000)]
    arrays = NamedArrays()
    names = [arrays.name_of(each) for each in originals]
    members, layout = arrays.packed()
    restored = unpacked(members, json.loads(json.dumps(layout)))
    assert len(restored) == len(originals) - 1
    for name, original in zip(names, originals, strict=True):
        np.testing.assert_array_equal(restored[name], original, strict=True)
