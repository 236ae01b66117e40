"""Problems whose parts share a limit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from falp.agents.coupled.model import Coupled
from falp.envs.adapters.tabular import TableModel
from falp.envs.instances import inventory_model


def outreach(patients: int = 200, calls: int = 20, seed: int = 0) -> Coupled:
    """Each patient is lapsed, wavering or adherent, which earns 1. A call may move one up."""
    rng, parts = np.random.default_rng(seed), []
    for slip, recovery, effect in rng.uniform([0.05, 0.0, 0.1], [0.4, 0.1, 0.8], (patients, 3)):
        moves = []
        for up, down in (recovery, slip), (recovery + effect, slip / 4):
            matrix = np.diag([up, up * (1 - down)], 1) + np.diag([down, down], -1)
            moves.append(matrix + np.diag(1 - matrix.sum(axis=1)))
        parts.append(TableModel(moves, [0.0, 0.3, 1.0], 0.95, start=int(rng.integers(3))))
    return Coupled(parts, [[0, 1]] * patients, calls)


def delivery(products: int = 20, share: float = 0.8, seed: int = 0) -> Coupled:
    """Perishables of one to three crates a unit. The van holds `share` of their mean demand."""
    from scipy.stats import poisson

    rng = np.random.default_rng(seed)
    means, crates = rng.uniform(1, 3, products), rng.integers(1, 4, products)
    terms: dict[str, Any] = {
        "lifetime": 2,
        "lead_time": 1,
        "max_order": 6,
        "max_backlog": 0,
        "backlog_cost": 0,
    }
    terms |= {"order_cost": 2, "integer_orders": True, "initial_state": [0, 2]}
    parts = [
        inventory_model(**terms, demand=poisson(mean), lost_sale_cost=rng.uniform(8, 30))
        for mean in means
    ]
    return Coupled(parts, np.outer(crates, np.arange(7)), round(float(share * means @ crates)))


COUPLED: dict[str, Callable[..., Coupled]] = {
    "outreach-20": partial(outreach, patients=20, calls=2),
    "outreach-200": outreach,
    "delivery-20": delivery,
}
