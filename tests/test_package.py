import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = {
    "api": "falp",
    "envs": "falp/envs",
    "agents": "falp/agents",
    "benchmarks": "falp/benchmarks",
}


def test_importing_is_light():
    code = "import sys, falp; print({'torch', 'cvxpy', 'matplotlib', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    ("files", "forbidden"),
    [
        ("envs/*.py", r"falp\.(agents|benchmarks)"),
        ("agents/**/*.py", r"falp\.benchmarks"),
        ("agents/*.py", r"falp\.(envs\.(inventory|option|instances)|agents\.baselines)"),
        ("agents/[!b]*/*.py", r"falp\.(envs\.(inventory|option|instances)|agents\.baselines)"),
        ("agents/bounds/*.py", r"falp\.(envs\.(inventory|option|instances)|agents\.baselines)"),
    ],
)
def test_imports_only_go_down_and_agents_know_no_problem(files, forbidden):
    paths = [path for path in ROOT.glob(files) if path.name != "archive.py" or "bench" in forbidden]
    assert paths and [path.name for path in paths if re.search(forbidden, path.read_text())] == []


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


def figures(output):
    return [float(figure) for figure in re.findall(r"\d+\.?\d*", output)]


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("dual_sourcing", lambda x: x[-2] < x[-4] + 2 * x[-3] and x[-1] < 5),
        ("demand_history", lambda x: x[1] > 3 * x[2] and 0 < x[3] < 500),
        ("price_interval", lambda x: x[1] < x[2] < 1.02 * x[1]),
        ("training_loop", lambda x: x[-2] < 1.01 * 2129.5),
        ("compare_with_ppo", lambda x: x[0] < min(x[2], 1.01 * 2050.6)),
    ],
)
def test_examples(name, holds, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "2000"])
    path = ROOT / "examples" / f"{name}.py"
    runpy.run_path(str(path))
    assert holds(figures(capsys.readouterr().out))
    assert len(path.read_text().splitlines()) <= 60


def test_the_readmes_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)), names
    )
    assert 0.98 * 2050.6 < -names["limit"].value < 2050.6
    assert -names["score"].mean == pytest.approx(2050.6, rel=0.006)


def test_the_manuals_tables_match_the_committed_results():
    from falp.benchmarks.tables import Tables, filled, pages

    for path in pages(ROOT / "docs"):
        page = path.read_text(encoding="utf-8")
        assert filled(page, Tables(ROOT / "docs" / "results")) == page
