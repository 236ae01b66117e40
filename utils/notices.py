"""Warnings that falp can silence in its own work, without touching the program's filters.

`warnings.catch_warnings` swaps one global list, so two threads that use it can leave it changed.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_silenced: ContextVar[tuple[str, ...]] = ContextVar("silenced", default=())


def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    if not any(re.match(pattern, message) for pattern in _silenced.get()):
        warnings.warn(message, category, stacklevel + 1)


@contextmanager
def silenced(pattern: str = "") -> Iterator[None]:
    """In this thread, drop falp's warnings that begin with the pattern, or else all of them."""
    token = _silenced.set((*_silenced.get(), pattern))
    try:
        yield
    finally:
        _silenced.reset(token)


def of_unused(reasons: dict[str, str]) -> None:
    """Say of each of these settings, which the user gave, why it had no effect."""
    for name, reason in reasons.items():
        warn(f"{name} has no effect here, because {reason}.", stacklevel=3)
