"""Warnings that falp can silence in its own work, without touching the program's filters.

`warnings.catch_warnings` swaps one global list, so two threads that use it can leave it changed.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """Issue a warning, unless this thread has silenced its category."""
    if not issubclass(category, _silenced.get()):
        warnings.warn(message, category, stacklevel + 1)


@contextmanager
def silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """In this thread, drop falp's own warnings of this category. By default that is all of them."""
    token = _silenced.set((*_silenced.get(), category))
    try:
        yield
    finally:
        _silenced.reset(token)


def of_unused(reasons: dict[str, str]) -> None:
    """Say of each of these settings, which the user gave, why it had no effect."""
    for name, reason in reasons.items():
        warn(f"{name} has no effect here, because {reason}.", stacklevel=3)
