"""Run independent tasks in worker processes or on a Dask cluster. A crash fails only its own."""

import multiprocessing
import os
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pebble import ProcessExpired, ProcessPool
from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# A run gives up after this many pools in a row have broken before any task ended.
_FRUITLESS_POOLS = 3
# On a Dask worker, each thread keeps one child process for all the tasks of a run.
_children: dict[str, dict[int, ProcessPool]] = {}


class Failed(NamedTuple):
    reason: str


_NO_START = Failed("its workers died as they started, several times in a row")


def run_jobs(
    work: Callable[[T], R],
    tasks: Sequence[T],
    jobs: int,
    scheduler: str | None,
    files: Iterable[Path] = (),
) -> Iterator[tuple[T, R | Failed]]:
    """Yield each task and its result as it ends. `files` are modules that a cluster needs."""
    if scheduler is not None:
        return _on_cluster(work, tasks, scheduler, files)
    return _locally(work, tasks, jobs)


def _locally(
    work: Callable[[T], R], tasks: Sequence[T], jobs: int
) -> Iterator[tuple[T, R | Failed]]:
    """A worker that dies between tasks breaks its pool, so the tasks left over get a new one."""
    left = dict(enumerate(tasks))
    fruitless = 0
    while left and fruitless < _FRUITLESS_POOLS:
        pool = _new_pool(min(jobs, len(left)))
        futures = dict[Any, int]()
        fruitless = fruitless + 1
        try:
            # The pool may break before it has been given all the tasks.
            with suppress(RuntimeError):
                for number, task in left.items():
                    futures[pool.schedule(_alone, [work, task])] = number
            for future in as_completed(list(futures)):
                number = futures.pop(future)
                try:
                    result = future.result()
                except ProcessExpired as error:
                    result = _crashed(error)
                except BrokenExecutor:
                    continue
                fruitless = 0
                yield left.pop(number), result
        finally:
            pool.stop()
            pool.join()
    for task in left.values():
        yield task, _NO_START


def _new_pool(size: int) -> ProcessPool:
    context: Any = multiprocessing.get_context("spawn")
    return ProcessPool(size, initializer=_prepare_worker, context=context)


def _crashed(error: ProcessExpired) -> Failed:
    return Failed(f"its process died with code {error.exitcode}")


def _prepare_worker() -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


def _on_cluster(
    work: Callable[[T], R], tasks: Sequence[T], address: str, files: Iterable[Path]
) -> Iterator[tuple[T, R | Failed]]:
    """Only tasks go out and only results come back. Dask reruns those of a worker that is lost."""
    try:
        import distributed
    except ImportError as error:
        raise ValueError(
            '--scheduler needs Dask: in a clone of falp, run: pip install ".[cluster]"'
        ) from error
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {address} cannot be reached: {error}") from error
    run = f"falp-{uuid.uuid4().hex}"
    job = partial(_in_child, work, run=run, release=metadata.version("falp"))
    with client:
        for file in files:
            client.upload_file(str(file))
        executor = client.get_executor(pure=False)
        futures = {executor.submit(partial(job, task)): task for task in tasks}
        try:
            for future in as_completed(list(futures)):
                try:
                    result = future.result()
                except Exception as error:
                    result = Failed(f"{type(error).__name__}: {error}")
                yield futures.pop(future), result
        finally:
            executor.shutdown(wait=False)
            client.run(_stop_children, run, on_error="ignore")


def _in_child(work: Callable[[T], R], task: T, run: str, release: str) -> R | Failed:
    """Run a task for a Dask worker, in a process whose crash leaves that worker alive.

    Dask would blame a worker's death on every task that it held. And a worker that dies soon after
    it starts may never be replaced, so that the other tasks wait for ever.
    """
    if release != metadata.version("falp"):
        return Failed(f"the worker has another release of falp; install {release}")
    # A daemon, as Dask's workers are, may have no children. Ours exit with it, so none is orphaned.
    multiprocessing.current_process().daemon = False
    pools = _children.setdefault(run, {})
    thread = threading.get_ident()
    for _ in range(_FRUITLESS_POOLS):
        if thread not in pools:
            pools[thread] = _new_pool(1)
        try:
            return pools[thread].schedule(_alone, [work, task]).result()
        except ProcessExpired as error:
            return _crashed(error)
        except RuntimeError:
            # The child died between tasks, which breaks its pool.
            pools.pop(thread).stop()
    return _NO_START


def _stop_children(run: str) -> None:
    for pool in _children.pop(run, {}).values():
        pool.stop()
        pool.join()


def _alone(work: Callable[[T], R], task: T) -> R | Failed:
    """Run the task on one thread, so that the times of different tasks can be compared."""
    with threadpool_limits(1):
        try:
            return work(task)
        except Exception as error:
            return Failed(str(error) if isinstance(error, ValueError) else repr(error))
