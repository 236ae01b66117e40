"""Run cells in worker processes on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from multiprocessing.connection import wait
from typing import Any

from falp.benchmarks.cell import Cell, failure, run_cell

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def run_locally(cells: list[Cell], jobs: int) -> Iterator[tuple[Cell, dict[str, Any]]]:
    """Yield each cell as it ends. A worker that dies fails only the cell that it held."""
    waiting, processes = cells[::-1], {}
    running: dict[Any, Cell] = {}
    idle: list[Any] = []
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                if not idle:
                    connection, process = _start_worker()
                    processes[connection] = process
                    idle.append(connection)
                connection = idle.pop()
                running[connection] = waiting.pop()
                connection.send(running[connection])
            answered: list[Any] = wait(list(running))
            for ready in answered:
                cell = running.pop(ready)
                try:
                    record = ready.recv()
                    idle.append(ready)
                except (EOFError, OSError):
                    processes[ready].join()
                    record = failure(
                        cell, f"its process died with code {processes[ready].exitcode}"
                    )
                yield cell, record
    finally:
        for process in processes.values():
            process.kill()
            process.join()


def _start_worker() -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,))
    process.start()
    theirs.close()
    return ours, process


def _serve(connection: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    while True:
        try:
            cell = connection.recv()
        except EOFError:
            return
        connection.send(run_cell(cell))


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
