"""Finished cells on disk: one versioned JSON file each, named by its settings."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from falp.agents.storage.files import write_text
from falp.benchmarks.cell import FORMAT_VERSION, Cell
from falp.envs.core import notices


class Store:
    def __init__(self, folder: Path) -> None:
        self._cells = folder / "cells"

    def create(self) -> None:
        self._cells.mkdir(parents=True, exist_ok=True)

    def get(self, cell: Cell) -> dict[str, Any] | None:
        path = self._cells / f"{cell.key}.json"
        record = _read(path) if path.exists() else None
        return record if record and record["settings"] == asdict(cell) else None

    def put(self, cell: Cell, record: dict[str, Any]) -> None:
        write_text(self._cells / f"{cell.key}.json", json.dumps(record))

    def records(self) -> list[dict[str, Any]]:
        return [record for path in sorted(self._cells.glob("*.json")) if (record := _read(path))]


def _read(path: Path) -> dict[str, Any] | None:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        newer = record["format_version"] > FORMAT_VERSION
        whole = newer or {"settings", "mean", "stderr", "batch_means"} <= record.keys()
    except (ValueError, KeyError, TypeError):
        newer = whole = False
    if newer:
        raise ValueError(f"{path} was written by a newer falp; upgrade, or choose another --out")
    if not whole:
        notices.warn(f"{path} is damaged, so its cell counts as not run", stacklevel=2)
    return record if whole else None
