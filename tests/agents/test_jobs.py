import os

import pytest

from falp.agents.runtime.jobs import Failed, run_jobs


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
