"""The paper's own sample, features and sizes, which `falp(paper=true)` and its presets use."""

from functools import partial
from typing import Any

import numpy as np

from falp.agents.sampling.states import draw_states
from falp.envs.core.checks import Array
from falp.envs.core.describe import describe
from falp.envs.core.model import Model
from falp.envs.inventory.model import InventoryModel


def paper_settings(model: Model) -> dict[str, Any]:
    if not isinstance(model, InventoryModel):
        return {
            "features": "fourier",
            "n_features": 500,
            "n_constraints": 3000 * model.horizon if model.horizon else 200_000,
            "constraints": partial(draw_states, describe(model), "constraints", None),
        }
    size = model.state_rows.size
    count = 150 if size <= 3 else min(60 * size, 600)
    return {"features": "fourier", "n_features": count, "constraints": partial(_box_states, model)}


def _box_states(model: InventoryModel, count: int, rng: np.random.Generator) -> Array:
    """Uniform on the paper's box, whose first entry stops at minus the largest backlog."""
    low = np.zeros(model.state_rows.size)
    low[0] = -model.max_backlog
    return rng.uniform(low, model.max_order, (count, len(low)))
