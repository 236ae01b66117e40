"""Progress, as a bar on a terminal and through `logging` elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from falp.utils import deadline

# Messages are this many seconds apart, so that a short job logs nothing.
_LOG_SECONDS = 10

_advance: ContextVar[Callable[[float], None] | None] = ContextVar("advance", default=None)


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that sets the steps done. A bar inside another stays hidden."""
    if _advance.get() is not None:
        with hidden():
            yield lambda done: None
        return
    if not (sys.stderr and sys.stderr.isatty()):
        log = _Log(label, total)
        with _reporting_to(log.advance):
            yield lambda done: log.advance(done - log.done)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn(label, markup=False), BarColumn(), TimeElapsedColumn()
    # What the user prints meanwhile goes through this console, and must come out as it was written.
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(label, total=total)
        with _reporting_to(lambda share: bar.advance(task, share)):
            yield lambda done: bar.update(task, completed=done)


class _Log:
    def __init__(self, label: str, total: int) -> None:
        self.label = label
        self.total = total
        self.done = 0.0
        self.started = self.logged = time.monotonic()

    def advance(self, share: float) -> None:
        self.done += share
        if (now := time.monotonic()) - self.logged >= _LOG_SECONDS:
            self.logged, done = now, min(self.done, self.total)
            logging.getLogger("falp").info(
                "%s: %.1f of at most %d after %.0f s",
                self.label,
                done,
                self.total,
                now - self.started,
            )


def hidden() -> AbstractContextManager[None]:
    """Keep what happens inside from moving any bar."""
    return _reporting_to(lambda share: None)


@contextmanager
def _reporting_to(report: Callable[[float], None]) -> Iterator[None]:
    token = _advance.set(report)
    try:
        yield
    finally:
        _advance.reset(token)


def advance(share: float) -> None:
    """Report that this share of the current step is done. It is a good moment to stop, too."""
    deadline.check()
    report = _advance.get()
    if report is not None:
        report(share)
