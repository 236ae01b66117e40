"""What `falp plan --out` keeps from one morning to the next, and which days it took as sold out."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from falp.apps.planning.shop import ProductPlan
from falp.apps.sales.side_files import read_marks
from falp.apps.text import write_csv

STOCKED = "stocked.csv"
SOLD_OUT = "taken-as-sold-out.csv"


def read_stocked(folder: Path | None, products: list[str]) -> dict[str, pd.Series]:
    """The units that each product had for sale on past days, as earlier runs noted them."""
    if folder is None or not (folder / STOCKED).exists():
        return {}
    stocked = read_marks(folder / STOCKED, False, None, "point", None)
    # A name that a spreadsheet would run as a formula was written with an apostrophe.
    spelled = {mark + product.casefold(): product for mark in ("'", "") for product in products}
    return {spelled.get(name.casefold(), name): units for name, units in stocked.items()}


def write_records(
    folder: Path, plans: Mapping[str, ProductPlan], earlier: Mapping[str, pd.Series]
) -> None:
    """Products that were not planned this time keep their `earlier` records."""
    stocked = {name: units.rename(lambda day: f"{day:%Y-%m-%d}") for name, units in earlier.items()}
    stocked |= {name: plan.stocked for name, plan in plans.items()}
    rows = [(day, name, units) for name, days in stocked.items() for day, units in days.items()]
    _write(folder / STOCKED, rows, ["date", "product", "units"])
    days = [(str(day), name) for name, plan in plans.items() for day in plan.sold_out]
    _write(folder / SOLD_OUT, days, ["date", "product"])


def _write(path: Path, rows: list, columns: list[str]) -> None:
    write_csv(pd.DataFrame(sorted(rows), columns=columns, dtype=object), path, names="product")
