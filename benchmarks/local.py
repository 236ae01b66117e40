"""Run cells in worker processes on this machine."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from concurrent.futures import as_completed
from typing import Any

from pebble import ProcessExpired, ProcessPool

from falp.benchmarks.cell import Cell, failure, run_cell

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def run_locally(cells: list[Cell], jobs: int) -> Iterator[tuple[Cell, dict[str, Any]]]:
    """Yield each cell as it ends. A worker that dies fails only the cell that it held."""
    context: Any = multiprocessing.get_context("spawn")
    pool = ProcessPool(min(jobs, len(cells)), initializer=_prepare_worker, context=context)
    try:
        futures = {pool.schedule(run_cell, [cell]): cell for cell in cells}
        for future in as_completed(futures):
            cell = futures[future]  # type: ignore[index]
            try:
                record = future.result()
            except ProcessExpired as error:
                record = failure(cell, f"its process died with code {error.exitcode}")
            yield cell, record
    finally:
        pool.stop()
        pool.join()


def _prepare_worker() -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
