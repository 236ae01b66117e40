"""Compiled kernels. Numba is slow to import, so that waits until a kernel is first called."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Infinities keep their meaning, and only sums may be reordered.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
_unregistered: list[Callable[..., Any]] = []


def compiled(function: F) -> F:
    """Compile on first use, and keep the result on disk if possible. It releases the GIL."""

    @cache
    def kernel(on_disk: bool) -> Any:
        import numba.extending

        while _unregistered:
            numba.extending.register_jitable(**_OPTIONS)(_unregistered.pop())
        return numba.njit(cache=on_disk, nogil=True, **_OPTIONS)(function)

    cache_works = True

    def call(*arguments: Any) -> Any:
        nonlocal cache_works
        if cache_works:
            try:
                return kernel(True)(*arguments)
            except Exception:
                # A damaged cache file can raise any error. The kernel's own errors recur below.
                cache_works = False
                with suppress(Exception):
                    # This empties the cache, so that the next run refills it.
                    kernel(True).recompile()
        return kernel(False)(*arguments)

    return cast(F, wraps(function)(call))


def helper(function: F) -> F:
    """A function that kernels in the same file may call."""
    _unregistered.append(function)
    return function
