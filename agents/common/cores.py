"""Use several cores in a way that cannot change a result.

BLAS may split a sum differently for each number of threads. So it is held to one, and work is cut
into pieces of a fixed size that any number of our own threads then share.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_MAX_THREADS = 8  # the pieces are too few for more
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def own_threads() -> Iterator[None]:
    """Take over the threads that BLAS was allowed, so that a user's limit on those still holds."""
    blas = _blas()
    allowed = max((library["num_threads"] for library in blas.info()), default=1)
    count = min(allowed, _MAX_THREADS, os.cpu_count() or 1)
    if count == 1:
        yield
        return
    with blas.limit(limits=1), ThreadPoolExecutor(count) as pool:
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
