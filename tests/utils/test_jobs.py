import operator
import os
from functools import partial

import pytest

from falp.utils.jobs import Failed, run_jobs


@pytest.mark.slow
@pytest.mark.parametrize("always", [False, True])
def test_workers_that_die_as_they_start_are_replaced_or_reported(tmp_path, monkeypatch, always):
    mark = str(tmp_path / "died")
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        f"doomed = {always} or not os.path.exists({mark!r})\n"
        "if doomed and '--multiprocessing-fork' in sys.orig_argv:\n"
        f"    open({mark!r}, 'w').close()\n"
        "    os._exit(9)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    results = dict(run_jobs(abs, [-1, -2], 1, None))
    assert os.path.exists(mark) and len(results) == 2
    assert all(isinstance(r, Failed) if always else r == -task for task, r in results.items())


@pytest.mark.slow
def test_tasks_that_crash_at_once_leave_a_clusters_worker_alive():
    from distributed import LocalCluster

    tasks = [partial(os._exit, 3), partial(abs, -1)] * 2
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **settings) as cluster:
        before = cluster.workers[0].pid
        results = [each for _, each in run_jobs(operator.call, tasks, 1, cluster.scheduler_address)]
        assert cluster.workers[0].pid == before
    assert results.count(1) == results.count(Failed("its process died with code 3")) == 2
