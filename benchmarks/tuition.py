"""Birge and Louveaux's financial plan as a plain model, which says nothing of its convexity."""

import numpy as np
from gymnasium import spaces

from falp.agents.core.fit import Behaviour
from falp.benchmarks.convex_examples import AssetManagement, equally_likely
from falp.benchmarks.referenced import Referenced
from falp.envs.core import Array
from falp.envs.networks import RuledModel

_DATES = 3
_WEALTH = 50.0, 110.0  # No path from the start leaves this range.


class Tuition(RuledModel, Referenced):
    """The state is the wealth and the date, and the action is the share in stocks.

    The only reward comes at the end. Its mean is near zero, so a small loss is a large percentage.
    """

    reference_method = AssetManagement.reference_method
    has_small_tree = True
    discount = 1.0
    horizon = _DATES
    observation_space = spaces.Box(*np.array([_WEALTH, (0, _DATES - 1)], np.float32).T)
    action_space = spaces.Box(0.0, 1.0, (1,))
    state_names = ("wealth", "date")
    action_names = ("share in stocks",)
    start = np.array([sum(AssetManagement.start), 0.0])
    levels = np.full(_DATES, 70.0)

    def noise_cases(self) -> tuple[Array, Array]:
        return equally_likely(AssetManagement.GROWTH)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        growth = noise[:, 1] + actions[:, 0] * (noise[:, 0] - noise[:, 1])
        wealth = np.clip(states[:, 0] * growth, *_WEALTH)
        is_last = states[:, 1] == _DATES - 1
        surplus = wealth - AssetManagement.GOAL
        utility = surplus * np.where(surplus < 0, AssetManagement.SHORTFALL_COST, 1.0)
        return np.column_stack([wealth, states[:, 1] + ~is_last]), is_last * utility, is_last

    def rule(self, states: Array, levels: Array) -> Array:
        """A glide path: a fixed percentage in stocks for each date, whatever the wealth."""
        return levels[states[:, 1:].astype(int)] / 100

    def reference_policy(self) -> Behaviour:
        plan = AssetManagement().reference_policy()

        def decide(states: Array) -> Array:
            # The convex statement sees all the wealth in stocks, which have just grown by nothing.
            seen = np.tile([0.0, 0.0, 1.0, 1.0, 0.0, 0.0], (len(states), 1))
            seen[:, [0, -1]] = states
            return plan(seen)[:, :1] / states[:, :1]

        return decide
