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
_FRUITLESS_POOLS = 3  # in a row that break before any task ends
_TURN = threading.Lock()


class Failed(NamedTuple):
    reason: str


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
    context: Any = multiprocessing.get_context("spawn")
    left, fruitless = dict(enumerate(tasks)), 0
    while left and fruitless < _FRUITLESS_POOLS:
        pool = ProcessPool(min(jobs, len(left)), initializer=_prepare_worker, context=context)
        futures, fruitless = dict[Any, int](), fruitless + 1
        try:
            with suppress(RuntimeError):  # the pool may break before it has all the tasks
                for number, task in left.items():
                    futures[pool.schedule(_alone, [work, task, None])] = number
            for future in as_completed(list(futures)):
                number = futures.pop(future)
                try:
                    result = future.result()
                except ProcessExpired as error:
                    result = Failed(f"its process died with code {error.exitcode}")
                except BrokenExecutor:
                    continue
                fruitless = 0
                yield left.pop(number), result
        finally:
            pool.stop()
            pool.join()
    for task in left.values():
        yield task, Failed("its workers died as they started, several times in a row")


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
    died = Failed("its worker died each time that it ran")

    def run(tasks: Sequence[T]) -> Iterator[tuple[T, R | Failed]]:
        job = partial(_alone, work, release=metadata.version("falp"))
        futures = {client.submit(partial(job, t), key=f"falp-{uuid.uuid4().hex}"): t for t in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = died
            except Exception as error:
                result = Failed(f"{type(error).__name__}: {error}")
            future.release()
            yield futures.pop(future), result

    with client:
        for file in files:
            client.upload_file(str(file))
        suspects = []
        for task, result in run(tasks):
            if result is died:
                suspects.append(task)
            else:
                yield task, result
        # Dask blames a crash on every task that the worker held, so each now runs by itself.
        for suspect in suspects:
            yield from run([suspect])


def _alone(work: Callable[[T], R], task: T, release: str | None) -> R | Failed:
    """On one thread, so that times compare. Limits and seeds are global, so tasks take turns."""
    if release not in (None, metadata.version("falp")):
        return Failed(f"the worker has another release of falp; install {release}")
    with _TURN, threadpool_limits(1):
        try:
            return work(task)
        except Exception as error:
            return Failed(str(error) if isinstance(error, ValueError) else repr(error))
