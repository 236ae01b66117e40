"""A linear system with quadratic costs, stated as a convex model. Its optimum is known exactly."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy.linalg import solve_discrete_are

from falp.agents.core.fit import Behaviour
from falp.benchmarks.controls import Controls
from falp.benchmarks.convex_examples import equally_likely
from falp.benchmarks.referenced import Referenced
from falp.envs.convex.model import ConvexModel
from falp.envs.convex.period import Period
from falp.envs.core import Array

_DYNAMICS = np.array([[0.9, 0.3], [-0.2, 0.8]])
_INPUT = np.array([[1.0], [0.5]])


class Regulator(ConvexModel, Referenced, Controls):
    """One input holds two jolted quantities near zero. No good policy comes near their limits."""

    reference_method = "exact: Riccati equation"
    paths = 200
    discount = 0.9
    start = (2, -1)
    stock_space = spaces.Box(-30.0, 30.0, (2,), dtype=np.float64)
    control_space = spaces.Box(-4.0, 4.0, (1,), dtype=np.float64)
    levels = np.array([50.0, 50.0])

    def scenarios(self, date: int, regime: int) -> tuple[Array, Array]:
        return equally_likely([*np.eye(2), *-np.eye(2)])

    def period(self, stock: Any, noise: Any, date: int, regime: int) -> Period:
        import cvxpy as cp

        control = cp.Variable(1)
        position = stock + noise
        return Period(
            {"input": control},
            following=_DYNAMICS @ position + _INPUT @ control,
            reward=-cp.sum_squares(cp.hstack([position, control])),
        )

    def completed(self, states: Array, controls: Array) -> Array:
        return controls

    def rule(self, states: Array, levels: Array) -> Array:
        """Proportional feedback, with gains in percent. The optimal policy has this form too."""
        return -(states[:, :2] + states[:, 2:4]) @ levels[:, None] / 100

    def reference_policy(self) -> Behaviour:
        # Discounting is the same as shrinking the system by the root of the discount.
        dynamics, effect = (np.sqrt(self.discount) * each for each in (_DYNAMICS, _INPUT))
        curvature = solve_discrete_are(dynamics, effect, np.eye(2), np.eye(1))
        gains = effect.T @ curvature @ dynamics / (1 + effect.T @ curvature @ effect)
        return partial(self.rule, levels=100 * gains[0])
