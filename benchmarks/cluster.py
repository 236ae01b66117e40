"""Run cells on a Dask cluster. Only settings go out and only records come back."""

import threading
import uuid
from collections.abc import Iterator
from importlib import metadata
from typing import Any

from falp.benchmarks.cell import Cell, failure, run_cell
from falp.benchmarks.roster import parse_agent, source_file

_TURN = threading.Lock()


def run_on_cluster(cells: list[Cell], address: str) -> Iterator[tuple[Cell, dict[str, Any]]]:
    """Yield each cell as it ends. Dask reruns the cells of a worker that is lost."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            '--scheduler needs Dask: in a clone of falp, run: pip install ".[cluster]"'
        ) from error
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"--scheduler {address} cannot be reached: {error}") from error
    with client:
        for agent in {cell.agent for cell in cells}:
            file, module = source_file(agent), parse_agent(agent)[0].partition(":")[0]
            if file is not None and file.stem == module:
                client.upload_file(str(file))
        suspects = []
        for cell, record in _run(client, cells):
            if record is None:
                suspects.append(cell)
            else:
                yield cell, record
        # Dask blames a crash on every cell that the worker held, so each now runs by itself.
        for suspect in suspects:
            for cell, record in _run(client, [suspect]):
                yield cell, record or failure(cell, "its worker died each time that it ran")


def _run(client: Any, cells: list[Cell]) -> Iterator[tuple[Cell, dict[str, Any] | None]]:
    """Each cell's record, or None if Dask gave it up after workers died."""
    from distributed import KilledWorker, as_completed

    run = uuid.uuid4().hex
    futures = {client.submit(_run_alone, c, key=f"cell-{run}-{c.key}"): c for c in cells}
    for future in as_completed(futures, loop=client.loop):
        cell = futures.pop(future)
        try:
            record = future.result()
        except KilledWorker:
            record = None
        except Exception as error:
            record = failure(cell, f"{type(error).__name__}: {error}")
        future.release()
        yield cell, record


def _run_alone(cell: Cell) -> dict[str, Any]:
    """Torch's seed and the thread limits are global, so a worker's threads take turns."""
    if metadata.version("falp") != cell.release:
        return failure(cell, f"the worker has another release of falp; install {cell.release}")
    with _TURN:
        return run_cell(cell)
