"""A progress bar that appears only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_advance: ContextVar[Callable[[float], None] | None] = ContextVar("advance", default=None)


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a function that sets the steps done. A bar inside another stays hidden."""
    if _advance.get() is not None or not (sys.stderr and sys.stderr.isatty()):
        with hidden():
            yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn(label, markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(label, total=total)
        token = _advance.set(lambda share: bar.advance(task, share))
        try:
            yield lambda done: bar.update(task, completed=done)
        finally:
            _advance.reset(token)


@contextmanager
def hidden() -> Iterator[None]:
    """Keep what happens inside from moving any bar."""
    token = _advance.set(lambda share: None)
    try:
        yield
    finally:
        _advance.reset(token)


def advance(share: float) -> None:
    """Report that this share of the current step is done."""
    report = _advance.get()
    if report is not None:
        report(share)
