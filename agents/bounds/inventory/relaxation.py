"""Inventory in which the manager may also discard stock early and give up backlog.

Both are charged as usual, so no policy costs less than before, and the problem becomes convex.
After demand the manager picks the net stock `y`, between `-max_backlog` and a ceiling.
This is another problem than the one in `envs/inventory`, so it has dynamics of its own.
"""

from typing import NamedTuple

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.spaces import SpaceRows
from falp.envs.inventory.model import InventoryModel

_STRATA = 128  # of demand. Each stands at its mean, which can only lower a convex cost.


class Relaxation(NamedTuple):
    """One day's terms. The first three are linear forms in (stock entries, order, 1)."""

    on_hand: Array
    ceiling: Array
    carried: Array  # the next first entry, less y. The other entries move up one place.
    demands: Array  # rising
    chances: Array
    max_order: float
    max_backlog: float
    order_price: float
    holding: float
    backlog: float
    discarding: float  # a unit by which y lies below the stock that demand leaves
    giving_up: float  # a unit by which it lies above
    discount: float


def has_relaxation(model: Model) -> bool:
    """A subclass may step in another way, so the proof does not cover it."""
    return type(model) is InventoryModel and not (model.lifo_share or model.fixed_order_cost)


def relaxations(model: Model) -> list[Relaxation]:
    """One for each day of the cycle."""
    assert isinstance(model, InventoryModel)
    places = np.eye(model.stock_entries + 2)
    one_place = model.lead_time == 0 and model.ages == 1  # holds the stock and today's delivery
    on_hand = places[: model.ages + one_place].sum(axis=0)
    younger = places[1 : model.ages].sum(axis=0)
    expires = model.lifetime is not None
    largest = model.units(SpaceRows(model.action_space, "action").high[None])[0]
    return [
        Relaxation(
            on_hand,
            younger if expires else on_hand + model.max_backlog * places[-1],
            places[1] * (not one_place) - younger,
            np.ascontiguousarray(demands),
            np.ascontiguousarray(chances),
            max_order=float(max(largest, 0 if model.pack_size else model.max_order)),
            max_backlog=float(model.max_backlog),
            order_price=float(model.order_price),
            holding=float(model.holding_cost),
            backlog=float(model.backlog_cost),
            discarding=float(model.disposal_cost) if expires else np.inf,
            giving_up=float(model.backlog_cost + model.lost_sale_cost),
            discount=float(model.discount),
        )
        for demands, chances in (day.quadrature(_STRATA) for day in model.days)
    ]
