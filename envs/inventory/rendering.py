"""An inventory state as a frame."""

from falp.envs.core.checks import Array
from falp.envs.core.frames import Bars, frame
from falp.envs.inventory.model import InventoryModel


def draw_inventory(model: InventoryModel, state: Array, render_mode: str) -> str | Array:
    shelf = min(model.ages, model.stock_entries)  # with no lead time, the newest age is yet to come
    labels = [f"expires in {age + 1}" for age in range(shelf)] if model.lifetime else ["in stock"]
    labels += [f"arrives in {wait}" for wait in range(1, model.lead_time)]
    day, stock = int(model.day_of(state[None])[0]), state[: model.stock_entries]
    title = f"on hand {stock[:shelf].sum():.4g}, position {stock.sum():.4g}"
    title += "" if model.demand_cycle is None else f", day {day}"
    limits = (model.state_rows.low[0], max(model.max_order, stock[0]))
    lines = {"mean demand": model.days[day].mean}
    return frame(Bars(title, labels, stock, limits, lines), render_mode)
