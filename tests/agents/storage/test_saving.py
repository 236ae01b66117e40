import copy
import json
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from problems import SMALL, Bumps, Regulator, inventory, observations, short_option, table_values
from saved_cases import CASES, FIXTURES, NEWEST, planner_history, steady_rule

import falp
from falp.agents.storage.archive import CLASSES
from falp.agents.storage.migrations import FORMAT_VERSION

BASELINES = ("base-stock", "exact", "lsm", "exact-table")


@pytest.fixture(scope="module")
def agent():
    return falp.FALP(**SMALL).fit(inventory())


@pytest.fixture
def saved(agent, tmp_path):
    agent.save(tmp_path / "agent.npz")
    return tmp_path / "agent.npz"


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_copies_act_alike_and_carry_on_alike(name, tmp_path):
    make_env, fit = CASES[name]
    env, obs, agent = make_env(), observations(make_env()), fit(make_env())
    agent.save(str(tmp_path / "policy"))
    loaded = falp.load(tmp_path / "policy")
    for twin in (loaded, copy.deepcopy(agent), pickle.loads(pickle.dumps(agent))):
        assert type(twin) is type(agent) and twin.history == agent.history
        assert np.array_equal(twin.predict(obs)[0], agent.predict(obs)[0])
    if hasattr(agent, "partial_fit"):
        assert loaded.partial_fit(env).value(obs) == pytest.approx(
            agent.partial_fit(env).value(obs)
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("v*/*.npz")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_files_from_released_versions_open(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    agent = falp.load(path, env=NEWEST["sddp"][0]() if path.stem == "sddp" else None)
    np.testing.assert_allclose(agent.predict(expected["obs"])[0], expected["actions"], atol=1e-3)
    if "values" in expected:
        assert agent.value(expected["obs"]) == pytest.approx(expected["values"], rel=1e-3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["v1", "v2", "v4"])
@pytest.mark.parametrize("name", [name for name in CASES if name not in BASELINES])
def test_agents_from_released_versions_fit_further(name, version):
    agent = falp.load(FIXTURES / version / f"{name}.npz")
    env = CASES[name][0]()
    old = copy.deepcopy(agent)
    *earlier, new = agent.partial_fit(env).history
    assert earlier == old.history
    if name.startswith("adaptive") or name == "policy-guided":
        before, after = (falp.evaluate(each, env, 200) for each in (old, agent))
        gain = falp.Score.of(after.returns - before.returns)
        assert gain.mean > -0.01 * abs(before.mean) - 3 * gain.stderr
    elif name in ("lns", "table"):
        # Their features are fixed, so the same LP is solved again.
        obs = observations(env)
        assert agent.value(obs) == pytest.approx(old.value(obs), rel=1e-5, abs=1e-6)
    else:
        # The old features stay and more are added, which can only lower the LP's minimum.
        kept, grown = (each.fitted.policy.value.basis.parameters for each in (old, agent))
        assert len(grown) > len(kept) and np.array_equal(grown[: len(kept)], kept)
        assert new.objective < earlier[-1].objective


def test_the_rarer_kinds_of_version_2_open():
    expected = json.loads((FIXTURES / "v2" / "expected.json").read_text())["planner"]
    planner = falp.load(FIXTURES / "v2" / "rare" / "planner.npz")
    assert planner.order([3, 12], planner_history()) == pytest.approx(expected)
    own = falp.load(FIXTURES / "v2" / "rare" / "own-features.npz", Regulator(), features=np.square)
    assert own.value([2]) == pytest.approx(Regulator().optimum(), rel=0.1)


def test_an_agent_of_version_5_that_acts_by_a_rule_opens():
    agent = falp.load(FIXTURES / "v5" / "rare" / "own-rule.npz", Regulator(), baseline=steady_rule)
    assert agent.act([2]) == pytest.approx([-0.86])


def test_the_fixtures_hold_every_kind_that_a_file_can():
    headers = "".join(str(np.load(path)["header"]) for path in FIXTURES.rglob("*.npz"))
    assert [tag for tag in CLASSES if f'"class": "{tag}"' not in headers] == []


def test_the_rarer_kinds_of_version_1_are_migrated():
    folder = FIXTURES / "v1" / "rare"
    own = falp.load(folder / "own-features.npz", env=Regulator(), features=np.square)
    assert own.partial_fit(Regulator()).value([2]) == pytest.approx(Regulator().optimum(), rel=0.1)
    lake = gym.make("FrozenLake-v1")
    table = falp.load(folder / "adaptive-table.npz").partial_fit(lake)
    assert table.value(0) == pytest.approx(table_values(lake, 0.9)[0], abs=1e-4)


@pytest.mark.slow
def test_a_new_process_needs_only_the_file(agent, saved):
    code = "import falp, sys; print(falp.load(sys.argv[1]).act([1, 2, 3])[0])"
    output = subprocess.check_output([sys.executable, "-c", code, saved])
    assert np.float32(output) == agent.act([1, 2, 3])[0]


def test_your_own_code_is_asked_for_and_checked(tmp_path):
    path = tmp_path / "own.npz"
    agent = falp.FALP(n_constraints=500, features=lambda s: s**2).fit(Regulator())
    agent.save(path)
    for arguments, message in [
        ({}, "env="),
        ({"env": Regulator()}, "features="),
        ({"env": Regulator(deviation=0.4), "features": np.square}, "differs in its transitions"),
        ({"env": Regulator(), "features": np.abs}, "features do not match"),
    ]:
        with pytest.raises(ValueError, match=message):
            falp.load(path, **arguments)
    loaded = falp.load(path, env=falp.ModelEnv(Regulator()), features=np.square)
    assert loaded.value([2]) == agent.value([2])


def test_your_own_random_features_continue_after_loading(tmp_path):
    env = inventory()
    agent = falp.SelfGuidedFALP(**SMALL, features=Bumps(), iterations=2).fit(env)
    agent.save(tmp_path / "a.npz")
    loaded = falp.load(tmp_path / "a.npz", features=Bumps())
    assert loaded.partial_fit(env).value([1, 2, 3]) == agent.partial_fit(env).value([1, 2, 3])


def test_a_replaced_discount_is_kept(tmp_path):
    env = short_option()
    agent = falp.FALP(**SMALL, discount=0.5).fit(env)
    agent.save(tmp_path / "a.npz")
    for loaded in (falp.load(tmp_path / "a.npz"), falp.load(tmp_path / "a.npz", env=env)):
        assert np.array_equal(
            loaded.action_values([120, 90, 0, 1]), agent.action_values([120, 90, 0, 1])
        )
    with pytest.raises(ValueError, match="does not match"):
        falp.load(tmp_path / "a.npz", env=short_option(strike=90))


def test_a_sampler_is_needed_only_to_fit_further(tmp_path):
    env = inventory()
    sampler = env.unwrapped.model.sample_states
    falp.FALP(**SMALL, relevance=sampler).fit(env).save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="relevance="):
        falp.load(tmp_path / "a.npz").partial_fit(env)
    assert len(falp.load(tmp_path / "a.npz", relevance=sampler).partial_fit(env).history) == 2


def test_a_failed_save_leaves_the_old_file_whole(agent, saved, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        agent.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def edit_header(path, old, new):
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {"header": str(arrays["header"]).replace(old, new)})


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut short"),
        (lambda path: path.write_bytes(b""), "not a saved agent"),
        (lambda path: path.write_bytes(pickle.dumps([1])), "not a saved agent"),
        (lambda path: np.savez(path, header=np.array([{}], dtype=object)), "not a saved agent"),
        (lambda path: np.savez(path, weights=np.ones(3)), "no falp header"),
        (
            lambda path: edit_header(
                path, f'"format_version": {FORMAT_VERSION}', '"format_version": 99'
            ),
            "newer",
        ),
        (lambda path: edit_header(path, '"greedy"', '"unlisted"'), "damaged"),
    ],
)
def test_bad_files_are_named_with_the_cause(saved, spoil, cause):
    spoil(saved)
    with pytest.raises(ValueError, match=f"agent.npz.*{cause}"):
        falp.load(saved)
