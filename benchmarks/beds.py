"""Two published test beds of inventory, which are scored by the long-run cost of a period.

docs/benchmarks.md gives their sources. Agents fit them with a discount near one.
"""

from typing import Any

_FREE = {
    "order_cost": 0,
    "backlog_cost": 0,
    "max_backlog": 0,
    "integer_orders": True,
    "discount": 0.995,
}
_DEMANDS = {"poisson": "poisson(5)", "geometric": "nbinom(1, 0.16666666666666666)"}

PERISHABLES: dict[str, dict[str, Any]] = {
    f"perish-{lifetime}-{lead_time}-{name}": _FREE
    | {"lifetime": lifetime, "lead_time": lead_time, "lifo_share": share, "demand": "poisson(4)"}
    | {"max_order": 12, "holding_cost": 0, "disposal_cost": 100, "lost_sale_cost": 100}
    for lifetime, lead_time in ((3, 0), (3, 1), (3, 2), (5, 1), (5, 2))
    for name, share in (("fifo", 0.0), ("mixed", 0.5), ("lifo", 1.0))
    if lifetime == 3 or name == "mixed" or (lead_time, name) == (2, "fifo")
}

LOST_SALES: dict[str, dict[str, Any]] = {
    f"lost-{name}-{penalty}-{lead_time}": _FREE
    | {"lifetime": None, "lead_time": lead_time, "demand": demand, "holding_cost": 1}
    | {"lost_sale_cost": penalty, "max_order": 15 if name == "poisson" else 25}
    for name, demand in _DEMANDS.items()
    for penalty in (4, 9, 19, 39)
    for lead_time in (2, 4, 10)
}

BEDS = PERISHABLES | LOST_SALES
