"""Our exact solver beside mdpax's.

The problem is De Moor et al.'s perishable inventory, which both packages have. mdpax is no
dependency, so install it first.
"""

import time
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.envs.core import Array
from falp.envs.instances import inventory_model

_LIFETIME, _LEAD_TIME, _MAX_ORDER, _MAX_DEMAND, _DISCOUNT = 3, 3, 10, 19, 0.95


def _ours() -> tuple[Any, float]:
    demands = np.arange(_MAX_DEMAND + 1)
    chances = np.diff(stats.gamma(4).cdf(demands[:-1] + 0.5), prepend=0.0, append=1.0)
    model = inventory_model(
        lifetime=_LIFETIME,
        lead_time=_LEAD_TIME,
        max_order=_MAX_ORDER,
        max_backlog=0,
        integer_orders=True,
        demand=stats.rv_discrete(values=(demands, chances)),
        discount=_DISCOUNT,
        order_cost=3 / _DISCOUNT**_LEAD_TIME,
        holding_cost=1,
        disposal_cost=7,
        backlog_cost=0,
        lost_sale_cost=5,
        initial_state=np.zeros(_LIFETIME + _LEAD_TIME - 1),
    )
    started = time.perf_counter()
    return AdaptiveFALP(exact=True).fit(model), time.perf_counter() - started


def _theirs() -> tuple[Array, Array, float]:
    from mdpax.problems import DeMoorSingleProductPerishable
    from mdpax.solvers import ValueIteration

    started = time.perf_counter()
    problem = DeMoorSingleProductPerishable(
        max_useful_life=_LIFETIME,
        lead_time=_LEAD_TIME,
        max_order_quantity=_MAX_ORDER,
        max_demand=_MAX_DEMAND,
        issue_policy="fifo",
    )
    solver = ValueIteration(
        problem, gamma=_DISCOUNT, epsilon=1e-3, convergence_test="max_diff", verbose=0
    )
    values = np.asarray(solver.solve().values)
    # Its states list the newest order first.
    return np.asarray(problem.state_space)[:, ::-1], values, time.perf_counter() - started


def beside_mdpax() -> pd.DataFrame:
    (agent, ours), (states, values, theirs) = _ours(), _theirs()
    difference = np.abs(agent.value(states) / values - 1).max()
    row = [f"{len(states):,}", f"{ours:.0f}", f"{theirs:.0f}", f"{difference:.0e}"]
    rival = f"mdpax {metadata.version('mdpax')} (s)"
    return pd.DataFrame([row], columns=["states", "falp (s)", rival, "values differ by"])
