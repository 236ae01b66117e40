"""A time limit that holds inside long computations.

Work that can end early with a result asks whether the limit has `passed`. All other work calls
`check` as it goes, which abandons it once a short grace has run out too.
"""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

# An iteration that is nearly done may finish in this many seconds after the limit.
_GRACE_SECONDS = 2.0
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Like Ctrl-C, it must pass through code that catches a model's or a solver's errors."""


def within(seconds: float) -> AbstractContextManager[None]:
    """Set a deadline this many seconds from now. An earlier one still holds."""
    return _until(min(time.monotonic() + seconds, _deadline.get()))


def lifted() -> AbstractContextManager[None]:
    return _until(math.inf)


@contextmanager
def _until(moment: float) -> Iterator[None]:
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


def passed(grace: float = 0.0) -> bool:
    """Whether the limit, and this share of the grace after it, is over."""
    return time.monotonic() > _deadline.get() + grace * _GRACE_SECONDS


def seconds_left() -> float:
    """The time until `check` would raise, for a library that has a time limit of its own."""
    return _deadline.get() + _GRACE_SECONDS - time.monotonic()


def check() -> None:
    if passed(grace=1):
        raise OutOfTime
