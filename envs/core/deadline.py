"""A time limit that holds inside long computations, which call `check` as they go."""

import math
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Like Ctrl-C, it must pass through code that catches a model's or a solver's errors."""


@contextmanager
def within(seconds: float) -> Iterator[None]:
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def lifted() -> AbstractContextManager[None]:
    return within(math.inf)


def passed() -> bool:
    return time.monotonic() > _deadline.get()


def check() -> None:
    if passed():
        raise OutOfTime
