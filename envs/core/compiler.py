"""Compiled kernels. Numba is slow to import, so that waits until a kernel is first called."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

# Infinities keep their meaning, and only sums may be reordered.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
_unregistered: list[Callable[..., Any]] = []


def compiled(function: F) -> F:
    """Compile on first use, and keep the result on disk. A kernel releases the interpreter lock."""

    @cache
    def kernel() -> Any:
        import numba.extending

        while _unregistered:
            numba.extending.register_jitable(**_OPTIONS)(_unregistered.pop())
        try:
            return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        except RuntimeError:  # no folder can be written to
            return numba.njit(nogil=True, **_OPTIONS)(function)

    return cast(F, wraps(function)(lambda *arguments: kernel()(*arguments)))


def helper(function: F) -> F:
    """A function that kernels in the same file may call."""
    _unregistered.append(function)
    return function
