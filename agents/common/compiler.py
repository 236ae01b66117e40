"""Compiled kernels. Numba is slow to import, so that waits until a kernel is first called."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """Compile on first use, and keep the result on disk. A kernel releases the interpreter lock."""

    @cache
    def kernel() -> Any:
        import numba

        # Infinities keep their meaning, and only sums may be reordered.
        options: dict[str, Any] = {
            "nogil": True,
            "fastmath": {"contract", "reassoc"},
            "error_model": "numpy",
        }
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder can be written to
            return numba.njit(**options)(function)

    return cast(F, wraps(function)(lambda *arguments: kernel()(*arguments)))
