"""Use several cores in a way that cannot change a result.

BLAS may split a sum differently for each number of threads. So it is held to one, and work is cut
into pieces of a fixed size that any number of our own threads then share.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from falp.agents.common.machine import usable_cores

T = TypeVar("T")
R = TypeVar("R")

_MAX_THREADS = 8  # the pieces are too few for more
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)
_taking_over = threading.Lock()
if hasattr(os, "register_at_fork"):  # a forked process has none of its parent's threads
    os.register_at_fork(after_in_child=lambda: _pool.set(None))


@contextmanager
def own_threads() -> Iterator[None]:
    """Take over the threads that BLAS was allowed, so that a user's limit on those still holds."""
    with ExitStack() as stack:
        with _taking_over:  # or a second thread could take the limit of one for the user's own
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
