"""The cores and the memory that this process may use, and how work is shared among the cores.

Either can be less than the machine has, and neither may change a result.
BLAS may split a sum differently for each number of threads. So it is held to one, and work is cut
into pieces of a fixed size that any number of our own threads then share.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# Work is cut into too few pieces to keep more threads busy.
_MAX_THREADS = 8
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_taking_over = threading.Lock()
_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
# These files give the limit, the use, and how much of that can be freed, in versions 2 and 1 of
# Linux's control groups.
_MEMORY_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


# A forked process has none of its parent's threads.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _pool.set(None))


@contextmanager
def own_threads() -> Iterator[None]:
    """Take over the threads that BLAS was allowed, so that a user's limit on those still holds."""
    with ExitStack() as stack:
        # Without the lock, a second thread could take our limit of one for the user's own.
        with _taking_over:
            allowed = max((library["num_threads"] for library in _blas().info()), default=1)
            if allowed > 1:
                stack.enter_context(_blas().limit(limits=1))
        count = min(allowed, _MAX_THREADS, usable_cores())
        pool = stack.enter_context(ThreadPoolExecutor(count)) if count > 1 else _pool.get()
        token = _pool.set(pool)
        try:
            yield
        finally:
            _pool.reset(token)


def shared(function: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """`function` of each piece, on several threads inside `own_threads`. It must be pure."""
    pool = _pool.get()
    return list(pool.map(function, pieces) if pool and len(pieces) > 1 else map(function, pieces))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def free_memory() -> int:
    """Return the free bytes. A container's limit may be on its control group, or any above it."""
    free = min(psutil.virtual_memory().available, _room_under_ulimit())
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in _MEMORY_FILES:
                own = Path(path.lstrip("/"))
                for group in (own, *own.parents):
                    # A group may have no such files, or no limit.
                    with suppress(OSError, ValueError):
                        folder = _GROUPS / controller / group
                        free = min(free, _room_in(folder, *_MEMORY_FILES[controller]))
    return free


def _room_under_ulimit() -> int:
    """A shell or a batch scheduler may limit the process's address space, or its data."""
    room = sys.maxsize
    process = psutil.Process()
    if sys.platform == "linux":
        used = process.memory_info()
        for resource, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                room = min(room, max(limit - taken, 0))
    return room


def _room_in(group: Path, limit: str, used: str, cached: str) -> int:
    room = int((group / limit).read_text()) - int((group / used).read_text())
    with suppress(OSError, KeyError):
        room += int(dict(map(str.split, (group / "memory.stat").read_text().splitlines()))[cached])
    return room
