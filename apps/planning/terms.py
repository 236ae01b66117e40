"""A product's shelf life, lead time and costs."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from falp.envs.core import Array
from falp.envs.inventory.model import InventoryModel
from falp.utils import notices

_ANY_ORDER = 1e12


@dataclass(eq=False, kw_only=True)
class Terms:
    """They have the names and the meanings of `PerishableInventory-v0`'s arguments."""

    lifetime: int | None = None
    lead_time: int = 1
    disposal_cost: float = 0.0
    lost_sale_cost: float = 0.0
    holding_cost: float = 0.0
    order_cost: float = 0.0
    fixed_order_cost: float = 0.0
    backlog_cost: float = 0.0
    max_backlog: float = 0.0
    max_order: float | None = None
    pack_size: float | None = None
    lifo_share: float = 0.0
    discount: float = 0.99

    def __post_init__(self) -> None:
        checked = self.model(
            demand=[0], max_order=_ANY_ORDER if self.max_order is None else self.max_order
        )
        for name in term_names():
            if getattr(self, name) is not None:
                setattr(self, name, getattr(checked, name))
        if not (self.lost_sale_cost or self.backlog_cost):
            raise ValueError(
                "lost_sale_cost is 0, so the best order is always none; give what a lost sale costs"
            )
        if not (self.holding_cost or self.order_cost or (self.disposal_cost and self.lifetime)):
            raise ValueError(
                "Too much stock costs nothing, so no order is too large. Give holding_cost, "
                "order_cost, or disposal_cost with a lifetime."
            )

    @property
    def stock_entries(self) -> int:
        return max((self.lifetime or 1) + self.lead_time - 1, 1)

    def model(self, **changes: Any) -> InventoryModel:
        terms: dict[str, Any] = {name: getattr(self, name) for name in term_names()} | {
            "demand": None
        }
        # The model's warnings advise on its own arguments, which the planner sets and not the user.
        with notices.silenced():
            return InventoryModel(**terms | changes)

    def orderable(self, amounts: Array, whole: bool) -> Array:
        """The nearest amounts that can be ordered."""
        step, most = self.pack_size or (1.0 if whole else 0.0), self.max_order or np.inf
        if not step:
            return np.clip(amounts, 0, most)
        return np.clip(np.rint(amounts / step), 0, np.floor(most / step + 1e-9)) * step


def term_names() -> list[str]:
    return [each.name for each in fields(Terms)]
