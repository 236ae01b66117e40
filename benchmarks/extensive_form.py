"""A short convex problem, solved as one program with decisions at every node of its tree.

It uses only what the model's author wrote and CVXPY, so it shares no fault with `SDDP`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from falp.agents.core.fit import Behaviour
from falp.benchmarks.referenced import Referenced
from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core import Array

# From a date and a regime to rows of noise and their chances.
Scenarios = Callable[[int, int], tuple[Array, Array]]


class ShortConvexModel(ConvexModel, Referenced):
    """Its reference plans on the whole tree, and its rule plans on a single forecast."""

    reference_method = "exact: extensive form"
    has_small_tree = True
    discount = 1.0
    levels = np.array([2.0])

    def reference_policy(self) -> Behaviour:
        return partial(_first_decisions, self, self.scenarios)

    def rule(self, states: Array, levels: Array) -> Array:
        """The certainty-equivalent plan, made afresh in each period, with a safety margin.

        A level of 1 forecasts the mean noise, and each unit more adds a standard deviation.
        """

        def forecast(date: int, regime: int) -> tuple[Array, Array]:
            rows, chances = self.scenarios(date, regime)
            mean = chances @ rows
            margin = (levels[0] - 1) * np.sqrt(chances @ (rows - mean) ** 2)
            return (mean + margin).clip(rows.min(axis=0), rows.max(axis=0))[None], np.ones(1)

        return _first_decisions(self, forecast, states)


def _first_decisions(model: ConvexModel, scenarios: Scenarios, states: Array) -> Array:
    """What the best plan from each state does now, if `scenarios` describes the later noise."""
    import cvxpy as cp

    distinct, which = np.unique(states, axis=0, return_inverse=True)
    actions = []
    for state in distinct:
        stock, noise = np.split(state[:-2], [len(model.start)])
        regime, date = map(round, state[-2:])
        first = model.period(cp.Constant(stock), cp.Constant(noise), date, regime)
        earned, constraints = _subtree(model, scenarios, first, date, regime)
        cp.Problem(cp.Maximize(earned), constraints).solve(cp.HIGHS)
        actions.append(np.hstack([np.ravel(each.value) for each in first.decisions.values()]))
    return np.array(actions)[which.ravel()]


def _subtree(
    model: ConvexModel, scenarios: Scenarios, period: Period, date: int, regime: int
) -> tuple[Any, list[Any]]:
    """The expected return from `period` on, and the constraints of it and of all that follows."""
    import cvxpy as cp

    stock = period.following
    earned = period.reward
    space = model.stock_space
    constraints = [*period.constraints, stock >= space.low, stock <= space.high]
    if date + 1 == model.horizon:
        return earned, constraints
    regime_chances = model.regime_chances(date, regime) if model.regimes > 1 else [1.0]
    for next_regime, reached in enumerate(regime_chances):
        for noise, chance in zip(*scenarios(date + 1, next_regime), strict=True):
            child = model.period(stock, cp.Constant(noise), date + 1, next_regime)
            later, more = _subtree(model, scenarios, child, date + 1, next_regime)
            earned = earned + model.discount * reached * chance * later
            constraints += more
    return earned, constraints
