"""Demand as a table of quantiles, whichever way the user gave it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.inventory.distributions import tabulate


@dataclass(eq=False)
class Demand:
    """A non-negative distribution.

    A discrete one has an atom at each of `values`, with cumulative probabilities `levels`.
    A continuous one has a quantile function that is linear between those points.
    """

    values: Array
    levels: Array
    discrete: bool

    def __post_init__(self) -> None:
        values, levels = self.values, self.levels
        if self.discrete:
            self._nodes, self._weights = values, np.diff(levels, prepend=0.0)
        else:
            self._nodes, self._weights = (values[1:] + values[:-1]) / 2, np.diff(levels)
        self.mean = float(self._nodes @ self._weights)
        self.std = float(np.sqrt((self._nodes - self.mean) ** 2 @ self._weights))
        mass_above = np.cumsum(self._weights[::-1])[::-1]
        total_above = np.cumsum((self._nodes * self._weights)[::-1])[::-1]
        self._excess_at_nodes = np.maximum(total_above - self._nodes * mass_above, 0.0)

    @classmethod
    def of(cls, demand: Any) -> "Demand":
        """From a SciPy distribution or a sequence of observed demands, less any masked ones."""
        if isinstance(demand, Demand):
            return demand
        if hasattr(demand, "ppf") or hasattr(demand, "icdf"):
            return cls(*tabulate(demand))
        masked = isinstance(demand, np.ma.MaskedArray)
        history = checks.finite_array("demand", demand.filled(0) if masked else demand, low=0)
        if history.ndim == 2 and history.shape[1] == 1:
            history = history[:, 0]
        if masked and history.ndim == 1:
            history = history[~np.ma.getmaskarray(demand).ravel()]
        if history.ndim != 1 or history.size == 0:
            raise ValueError(
                "demand must be a frozen SciPy distribution or a flat, non-empty sequence of "
                f"observed demands; got shape {history.shape}"
            )
        values, counts = np.unique(history, return_counts=True)
        return cls(values, np.cumsum(counts) / len(history), discrete=True)

    @classmethod
    def cycle_of(cls, cycle: Any) -> list["Demand"]:
        """A demand for each day. A plain number is a demand that is sure."""
        days = (
            list(cycle)
            if isinstance(cycle, Sequence | np.ndarray) and not isinstance(cycle, str)
            else []
        )
        if not days:
            raise ValueError(
                "demand_cycle must be a list with a distribution or a history for each day; got "
                f"{cycle!r:.80}"
            )
        demands = []
        for number, day in enumerate(days):
            try:
                demands.append(cls.of([day] if np.isscalar(day) else day))
            except ValueError as error:
                raise ValueError(f"On day {number} of demand_cycle, {error}") from None
        return demands

    @property
    def integer(self) -> bool:
        return self.discrete and bool((self.values == np.rint(self.values)).all())

    def quantile(self, level: Array) -> Array:
        if self.discrete:
            return self.values[np.searchsorted(self.levels, level)]
        return np.interp(level, self.levels, self.values)

    def expected_excess(self, stock: Array) -> Array:
        """E max(demand - stock, 0)."""
        below = np.maximum(self._nodes[0] - stock, 0.0)
        return np.interp(stock, self._nodes, self._excess_at_nodes) + below

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """At most `count` sorted nodes, and their weights, with the distribution's exact mean."""
        if len(self._nodes) <= count:
            return self._nodes, self._weights
        # Strata narrow towards the tails, where shortage costs are decided.
        middle = np.clip(np.cumsum(self._weights) - self._weights / 2, 0, 1)
        stratum = np.minimum(np.arccos(1 - 2 * middle) / np.pi * count, count - 1).astype(int)
        mass = np.bincount(stratum, self._weights)
        total = np.bincount(stratum, self._weights * self._nodes)
        return np.sort(total[mass > 0] / mass[mass > 0]), mass[mass > 0]
