import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np
import psutil
import pytest
from problems import inventory
from threadpoolctl import threadpool_info, threadpool_limits

import falp
from falp.utils import machine
from falp.utils.progress import progress_bar

TINY = {"n_features": 10, "n_constraints": 500}
KERNEL = """
from falp.utils.compiler import compiled

@compiled
def double(x):
    return 2 * x

print(double(21))
"""


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_does_not_stop_a_kernel(tmp_path):
    (script := tmp_path / "kernel.py").write_text(KERNEL)

    def run(first=""):
        code = f"{first}\nimport runpy; runpy.run_path({str(script)!r})"
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-c", code], env=variables, text=True)

    if sys.platform != "win32":
        assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))") == "42\n"
    assert run() == "42\n"
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"damaged")
    assert run() == "42\n"
    assert index.read_bytes() != b"damaged"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_or_task_that_a_callback_starts_can_use_the_agent(monkeypatch):
    monkeypatch.setattr(machine, "usable_cores", lambda: 2)
    states, contexts = np.ones((100_000, 3)), []

    def callback(agent):
        contexts.append(copy_context())  # as an asyncio task does
        child = multiprocessing.get_context("fork").Process(target=agent.value, args=[states])
        child.start()
        child.join(60)
        child.kill()
        assert child.exitcode == 0

    with threadpool_limits(2):
        agent = falp.FALP(**TINY).fit(inventory(), callback)
    assert contexts[0].run(agent.value, states)[0] == pytest.approx(agent.value([1, 1, 1]))


def test_a_print_under_a_progress_bar_comes_out_as_written(capsys, monkeypatch):
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("Fit", 1):
        print("[loss] [/runs/a] :smile:", end="", flush=True)
    assert "[loss] [/runs/a] :smile:" in "".join(capsys.readouterr())


def test_threads_leave_the_warning_filters_and_blas_as_they_were(tmp_path, monkeypatch):
    def work(seed):
        falp.FALP(**TINY, seed=seed).fit(inventory()).save(tmp_path / f"{seed}.npz")
        return falp.load(tmp_path / f"{seed}.npz")

    work(9)
    entered, enter = [], warnings.catch_warnings.__enter__

    def recorded(self):
        entered.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    before = list(warnings.filters), threadpool_info()
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recorded)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(8)))
    assert (warnings.filters, threadpool_info()) == before
    assert [name for name in entered if name.startswith("falp")] == []


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/pod/app",
            {"pod/memory.max": 900, "pod/memory.current": 500, "pod/app/memory.max": "max"},
        ),
        ("0::/", {"memory.max": 900, "memory.current": 700, "memory.stat": "inactive_file 200"}),
        (
            "4:memory:/hidden",
            {"memory/memory.limit_in_bytes": 900, "memory/memory.usage_in_bytes": 500},
        ),
    ],
)
def test_the_memory_check_heeds_a_containers_limit(line, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    assert machine.free_memory() == 400
    with pytest.raises(ValueError, match="GB of memory"):
        falp.FALP().fit(inventory())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_memory_check_heeds_ulimit(limit, used):
    process, resource = psutil.Process(), getattr(psutil, limit)
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), used) + 10**9, before[1]))
    try:
        free = machine.free_memory()
    finally:
        process.rlimit(resource, before)
    assert 0.9e9 < free < 1.1e9


def test_one_allowed_core_gets_no_pool(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3}, raising=False)
    with threadpool_limits(2), machine.own_threads():
        assert machine._pool.get() is None
