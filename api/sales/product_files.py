"""Files with a row for each product: its stock, or its own terms."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from falp.envs.core import checks
from falp.sales.cells import Row, read_rows
from falp.sales.reading import naming
from falp.sales.spellings import decimal_mark, is_number, number_from, stated_mark

_NO_LIFETIME = ("none", "never", "inf")


def read_stock(path: Path, encoding: str | None, decimal: str | None) -> dict[str, list[float]]:
    """After each product's name come its stock by age and its open orders. A header is optional."""
    rows = read_rows(path, encoding)
    rows = rows[next((i for i, row in enumerate(rows) if any(map(is_number, row.cells[1:]))), 0) :]
    if rows[0].cells[0].casefold() in ("product", "item", "name", "sku"):
        rows = rows[1:]
    with naming(path):
        mark = _mark(rows, decimal)
        stock = {}
        for name, row in _by_product(rows).items():
            cells = row.cells[1 : max(i for i, cell in enumerate(row.cells) if cell) + 1]
            stock[name] = [number_from(cell or "0", mark, row.line) for cell in cells]
        return stock


def read_terms(
    path: Path, names: Sequence[str], encoding: str | None, decimal: str | None
) -> dict[str, dict[str, Any]]:
    """A header names the terms. A blank cell leaves that term to the flags."""
    rows = [row for row in read_rows(path, encoding) if any(row.cells[1:])]
    with naming(path):
        if not rows:
            raise ValueError("there is only one column; give the product, and then its terms")
        header, *rows = rows
        spelled = [re.sub("[ -]", "_", cell.lower().lstrip("-")) for cell in header.cells[1:]]
        columns, mark = (
            [name and checks.choice("column", name, names) for name in spelled],
            _mark(rows, decimal),
        )
        return {
            product: {
                name: None if cell.lower() in _NO_LIFETIME else number_from(cell, mark, row.line)
                for name, cell in zip(columns, row.cells[1:], strict=True)
                if name and cell
            }
            for product, row in _by_product(rows).items()
        }


def _by_product(rows: list[Row]) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if found.setdefault(row.cells[0].casefold(), row) is not row:
            raise ValueError(f"line {row.line} repeats the product {row.cells[0]!r}; keep one")
    return {row.cells[0]: row for row in found.values()}


def _mark(rows: list[Row], decimal: str | None) -> str:
    cells = [cell for row in rows for cell in row.cells[1:] if is_number(cell)]
    return stated_mark(decimal) or decimal_mark(cells, cells)
