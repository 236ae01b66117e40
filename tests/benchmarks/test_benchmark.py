import json
import shutil
import subprocess
import sys
import threading
import time

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from problems import inventory, short_option
from saved_cases import FIXTURES

import falp
from falp.apps.cli.main import main
from falp.apps.text import write_csv
from falp.benchmarks import grid, results, roster
from falp.benchmarks.cell import Store
from falp.benchmarks.grid import PRESETS

FALP = "falp(n_features=20,n_constraints=2000)"


def benchmark(out, agents, *more):
    return main(["benchmark", "--agents", agents, "--episodes", "50", "--out", str(out), *more])


def stamps(out):
    return {path: path.stat().st_mtime_ns for path in (out / "cells").glob("*.json")}


@pytest.mark.quality
@pytest.mark.same_seeds
def test_a_run_is_stored_reported_and_resumed(tmp_path, capsys):
    agents, flags = f"{FALP},exact,base-stock", ["--seeds", "2", "--jobs", "2", "--no-bounds"]
    assert benchmark(tmp_path, agents, *flags) == 0
    frame = pd.read_csv(tmp_path / "results.csv")
    assert frame["agent"].value_counts().to_dict() == {FALP: 2, "base-stock": 2, "exact": 1}
    direct = falp.FALP(n_features=20, n_constraints=2000).fit(inventory())
    cost = -falp.evaluate(direct, inventory(), 50, seed=2021).mean
    assert frame["mean"][0] == pytest.approx(cost, rel=1e-6)
    assert f"{frame['controlled_mean'][:2].mean():.2f}" in capsys.readouterr().out
    exact = frame.set_index("agent").loc["exact"]
    assert exact["controlled_stderr"] < 0.3 * exact["stderr"]
    assert exact["controlled_mean"] == pytest.approx(2050.6, abs=4 * exact["controlled_stderr"])
    page = (tmp_path / "report.html").read_text()
    assert page.count('src="data:image/png') == 5 and "http" not in page.split("<img")[0]
    kept = falp.load(tmp_path / frame["agent_file"][0])
    assert -falp.evaluate(kept, inventory(), 50, seed=2021).mean == pytest.approx(cost, rel=1e-6)
    assert frame["agent_file"].nunique() == 5

    first = stamps(tmp_path)
    assert benchmark(tmp_path, agents, *flags) == 0
    assert stamps(tmp_path) == first
    assert benchmark(tmp_path, "base-stock", "--set", "holding_cost=9") == 0
    assert len(stamps(tmp_path)) == len(first) + 1
    assert pd.read_csv(tmp_path / "results.csv")["mean"][0] > 1.02 * cost


@pytest.mark.quality
def test_the_first_benchmark_shows_gaps_to_a_proved_bound_and_leaves_a_report(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("falp.apps.cli.benchmark._DEFAULT_AGENTS", ["adaptive", "base-stock"])
    assert main(["benchmark", "--episodes", "100"]) == 0
    printed, folder = capsys.readouterr().out, tmp_path / "results" / "default"
    assert "gap to bound" in printed and "optimum" not in printed
    assert str(folder / "report.html") in printed and (folder / "report.html").exists()
    ours, rule = pd.read_csv(folder / "results.csv").itertuples()
    assert ours.bound_guaranteed and ours.gap_to_bound < rule.gap_to_bound < 1


@pytest.mark.quality
def test_an_options_gap_to_its_bound_comes_from_the_duals_own_paths(tmp_path):
    assert benchmark(tmp_path, "adaptive,lsm", "--instances", "max-call-2-100") == 0
    ours, lsm = pd.read_csv(tmp_path / "results.csv").itertuples()
    assert 0 <= ours.gap_to_bound < 0.2 and ours.gap_to_bound_stderr < 0.05
    assert ours.controlled_mean == pytest.approx(13.899, rel=2e-3)
    assert lsm.controlled_mean - ours.controlled_mean == pytest.approx(
        lsm.mean - ours.mean, abs=1e-4
    )


@pytest.mark.quality
def test_learning_from_steps_is_compared_on_equal_steps(tmp_path):
    agents = "falp(n_features=20,n_constraints=1000),ppo(n_steps=25,batch_size=100)"
    flags = ["--instances", "CartPole-v1", "--steps", "1000", "--episodes", "3"]
    assert benchmark(tmp_path, agents, *flags) == 0
    frame = pd.read_csv(tmp_path / "results.csv")
    assert frame["steps"].tolist() == [1000, 1000] and set(frame["measure"]) == {"return"}
    assert all(r["curve_steps"] == sorted(set(r["curve_steps"])) for r in Store(tmp_path).records())
    assert (tmp_path / "report.html").read_text().count('src="data:image/png') == 4


def test_the_papers_presets_sample_the_papers_box():
    env = inventory(instance="10d-1")
    agent = roster.make_agent("falp(paper=true)", env, 0, None)
    states = agent.constraints(10_000, np.random.default_rng(0))
    assert (agent.paper, round(states[:, 0].min())) == (True, -10)


@pytest.mark.quality
def test_failures_stop_nothing_else_and_names_stay_text(tmp_path, capsys):
    named = "bench_agents:Fixed(label=<i>$x^$</i>)"
    assert benchmark(tmp_path, f"bench_agents:Dies,bench_agents:Raises,{named}") == 1
    messages = capsys.readouterr().err
    assert "died with code 7" in messages and "no luck" in messages
    page = (tmp_path / "report.html").read_text()
    assert "&lt;i&gt;" in page and "<i>" not in page and "<b>" not in page
    frame = pd.read_csv(tmp_path / "results.csv")
    assert frame["agent"].tolist() == [named] and frame["agent_file"].isna().all()
    assert page.count('src="data:image/png') == 3
    write_csv(frame.assign(agent="=1+1"), tmp_path / "formula.csv")
    assert pd.read_csv(tmp_path / "formula.csv")["agent"][0] == "'=1+1"


@pytest.mark.quality
def test_a_killed_run_keeps_its_finished_cells(tmp_path):
    agents = "base-stock,bench_agents:Fixed(pause=60)"
    command = ["-m", "falp", "benchmark", "--agents", agents, "--out", tmp_path]
    with subprocess.Popen([sys.executable, *command], cwd=FIXTURES.parent) as run:
        while not stamps(tmp_path) and run.poll() is None:
            time.sleep(0.05)
        run.kill()
    assert [record["settings"]["agent"] for record in Store(tmp_path).records()] == ["base-stock"]


@pytest.fixture
def own_modules(monkeypatch):
    """A scheduler in this process imports a copy of each uploaded file, and then deletes it."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("bench_agents", None)


@pytest.mark.quality
def test_a_cluster_gives_the_local_results_despite_losing_a_worker(own_modules):
    from distributed import Client, LocalCluster

    cells, _ = grid.plan(grid.Grid(["3d-1"], [FALP, "bench_agents:Fixed(pause=1)"], 2, 50))
    local = grid.run(cells, None, 2, None, print)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        killed = []

        def kill_a_busy_worker():
            for _ in range(600):
                for nanny in cluster.workers.values():
                    if client.processing().get(nanny.worker_address):
                        killed.append(nanny.pid)
                        return nanny.process.process._process.kill()
                time.sleep(0.05)
            return None

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        remote = grid.run(cells, None, 1, cluster.scheduler_address, print)
        killer.join()
    assert killed
    assert [r["batch_means"] for r in remote] == [r["batch_means"] for r in local]


@pytest.mark.quality
def test_a_crash_on_a_cluster_fails_only_its_own_cell(own_modules):
    import dask
    from distributed import LocalCluster

    cells, _ = grid.plan(grid.Grid(["3d-1"], ["bench_agents:Dies", "bench_agents:Fixed"], 1, 50))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, **settings) as cluster,
    ):
        records = grid.run(cells, None, 1, cluster.scheduler_address, print)
    assert ["error" in record for record in records] == [True, False]


def test_results_from_released_versions_open_and_newer_ones_are_refused(tmp_path):
    shutil.copytree(FIXTURES / "v1" / "cells", tmp_path / "cells")
    frame = results.results_frame(Store(tmp_path).records()).set_index("agent")
    assert frame["optimum"]["exact"] == pytest.approx(2050.6, rel=5e-4)
    assert frame["bound"]["adaptive(iterations=2)"] < 2050.6
    first, second = list(stamps(tmp_path))[:2]
    first.write_text(first.read_text()[:50])
    with pytest.warns(UserWarning, match="damaged"):
        assert len(Store(tmp_path).records()) == len(frame) - 1
    first.unlink()
    second.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match="newer falp"):
        Store(tmp_path).records()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("benchmark --instances 3d_1", "Did you mean '3d-1'"),
        ("benchmark --agents basestock", "Did you mean 'base-stock'"),
        ("benchmark --agents falp(n_feature=3)", "Did you mean 'n_features'"),
        ("benchmark --agents lsm", "nothing to run"),
        ("benchmark --agents no_such_module:Agent", "cannot be imported"),
        ("benchmark --set lead_time=-1", "lead_time"),
        ("benchmark --set lifetime", "name=value"),
        ("benchmark --set demand=poison(5)", "demand"),
        ("benchmark --seeds 0", "--seeds"),
        ("benchmark --preset table9", "--preset"),
        ("speed --only lps", "Did you mean 'lp'"),
    ],
)
def test_bad_commands_are_refused_before_anything_runs(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "named"),
    [("benchmrk", "benchmrk"), ("benchmark --instance-s 3d", "--instance-s")],
)
def test_an_unknown_command_or_flag_is_named(arguments, named, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    said = capsys.readouterr().err
    assert named in said and "--help" in said


def test_a_missing_extra_prints_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert main(["benchmark", "--agents", "ppo"]) == 2
    assert 'pip install ".[baselines]"' in capsys.readouterr().err


@pytest.mark.quality
def test_every_preset_plans_and_is_listed(capsys):
    assert main(["list"]) == 0
    listing = capsys.readouterr().out
    assert max(map(len, listing.splitlines())) <= 100
    for name, preset in PRESETS.items():
        assert name in listing and all(grid.plan(each)[0] for each in preset.grids)


@pytest.mark.quality
@pytest.mark.parametrize(("name", "steps"), [("ppo", 30_000), ("dqn", 30_000), ("sac", 12_000)])
def test_sb3_agents_learn_through_our_adapter(name, steps):
    env = short_option() if name == "dqn" else inventory(max_order=20, discount=0.8)
    untrained, trained = (roster.make_agent(name, env, 0, 16 * (n // 16)) for n in (16, steps))
    if name == "ppo":
        untrained.options = {"n_steps": 16}
    before, after = (falp.evaluate(agent.fit(env), env, 500).mean for agent in (untrained, trained))
    assert after > before + 0.05 * abs(before)


def test_ppo_learns_from_unrounded_observations_where_they_are_whole_numbers():
    space = gym.spaces.Box(-999, 999, (4,), dtype=int)
    env = gym.wrappers.TransformObservation(
        gym.make("CartPole-v1"), lambda obs: np.rint(100 * obs).astype(int), space
    )
    agent = roster.make_agent("ppo(n_steps=8,batch_size=64,n_epochs=1)", env, 0, 64).fit(env)
    assert (agent.learner.rollout_buffer.observations % 1 != 0).mean() > 0.9
    assert agent.predict(env.reset(seed=0)[0][None])[0].shape == (1,)


@pytest.mark.parametrize("episodic", [False, True])
def test_ppo_looks_past_a_time_limit_unless_it_is_episodic(episodic):
    env = gym.make("CartPole-v1", max_episode_steps=2)
    spec = f"ppo(episodic={episodic},n_steps=2,batch_size=16,n_epochs=1)"
    training = roster.make_agent(spec, env, 0, 16).fit(env).learner.get_env()
    training.reset()
    *_, done, infos = [training.step(np.zeros(8, dtype=int)) for _ in range(2)][-1]
    assert done.all() and infos[0]["TimeLimit.truncated"] != episodic
