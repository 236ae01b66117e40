"""An inventory state as a frame."""

from falp.envs.core.checks import Array
from falp.envs.core.frames import Bars, frame
from falp.envs.inventory.model import InventoryModel


def draw_inventory(model: InventoryModel, state: Array, render_mode: str) -> str | Array:
    labels = [f"expires in {age + 1}" for age in range(model.lifetime)]
    labels += [f"arrives in {wait}" for wait in range(1, model.lead_time)]
    title = f"on hand {state[: model.lifetime].sum():.4g}, position {state.sum():.4g}"
    limits = (model.state_rows.low[0], model.max_order)
    lines = {"mean demand": model.demand.mean}
    return frame(Bars(title, labels, state, limits, lines), render_mode)
