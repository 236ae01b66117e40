import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import falp

ROOT = Path(__file__).parent.parent
FOLDERS = {
    "api": "falp",
    "envs": "falp/envs",
    "agents": "falp/agents",
    "apps": "falp/apps",
    "benchmarks": "falp/benchmarks",
    "utils": "falp/utils",
}


@pytest.mark.slow
def test_importing_is_light():
    heavy = {"torch", "cvxpy", "matplotlib", "pandas", "numba"}
    code = f"import sys, falp; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
def test_the_wheel_holds_every_module_under_falp(tmp_path):
    for name in FOLDERS:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    expected = {
        f"{package}/{path.relative_to(tmp_path / folder).as_posix()}"
        for folder, package in FOLDERS.items()
        for path in (tmp_path / folder).rglob("*.*")
    }
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))


def test_the_dual_sourcing_example_reaches_its_optimum(monkeypatch):
    ran = run_example("dual_sourcing", monkeypatch)
    assert ran.limit.guaranteed
    assert ran.score.mean == pytest.approx(ran.limit.value, abs=4 * ran.score.stderr)


@pytest.mark.slow
def test_the_demand_history_example_saves_money(monkeypatch):
    ran = run_example("demand_history", monkeypatch)
    assert ran.saving.mean > 3 * ran.saving.stderr
    assert ran.policy.act([20, 90, 160, 140]) == ran.agent.act([20, 90, 160, 140])


@pytest.mark.slow
def test_the_price_example_gives_a_narrow_interval(monkeypatch):
    ran = run_example("price_interval", monkeypatch)
    plain = falp.evaluate(ran.result.agent, ran.env, 100_000)
    assert ran.result.value == pytest.approx(plain.mean, abs=4 * plain.stderr)
    assert ran.result.high < 1.002 * ran.result.low


@pytest.mark.slow
def test_the_training_loop_example_ends_near_the_optimum(monkeypatch):
    assert -run_example("training_loop", monkeypatch).score.mean < 1.01 * 2129.5


@pytest.mark.slow
def test_the_airline_example_holds_seats_back_and_ignores_the_request(monkeypatch):
    ran = run_example("airline", monkeypatch)
    assert ran.gain.mean > 0.15 * ran.simple.mean
    assert ran.agent.fitted.policy.value.basis.coordinates.redrawn == (6,)


@pytest.mark.slow
def test_the_maintenance_example_is_near_its_proved_bound(monkeypatch):
    ran = run_example("maintenance", monkeypatch)
    assert ran.limit.guaranteed and ran.limit.details["price"] > 0
    assert 1.02 * ran.limit.value < ran.score.mean < ran.limit.value + 4 * ran.score.stderr
