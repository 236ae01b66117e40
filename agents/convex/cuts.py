"""A stage's cuts, and the rule that drops those that are of no use."""

import numpy as np

from falp.utils.checks import Array

_GAIN = 1e-10  # A cut must raise the value at its stock by this share, or it adds only rounding.
_KEPT_PASSES, _KEPT_NUMBERS = 150, 200_000  # These limit a stage's `ScenarioCuts`.
_CELLS_AT_ONCE = 2_000_000


class Cuts:
    """`table` has a row for each cut: its intercept, and then its slopes.

    The first is a flat floor, which is never dropped. `stocks` are those at which cuts were made.
    """

    def __init__(self, table: Array, stocks: Array) -> None:
        self.table, self._stocks = table, [stocks]

    def values(self, stocks: Array) -> Array:
        return (stocks @ self.table[:, 1:].T + self.table[:, 0]).max(axis=-1)

    def add(self, cut: Array, stock: Array) -> None:
        value = cut[0] + cut[1:] @ stock
        if np.isfinite(value) and value - self.values(stock) > _GAIN * abs(value):
            self.table = np.vstack([self.table, cut])
            self._stocks.append(stock[None])

    def pruned(self) -> tuple[Array, Array]:
        """The cuts that are the highest at one of the stocks, and those stocks.

        This is the level-one dominance of de Matos, Philpott and Finardi (2015).
        """
        if len(self._stocks) == 1:
            return self.table, self._stocks[0]
        stocks = np.unique(np.vstack(self._stocks), axis=0)
        kept = np.arange(len(self.table)) == 0
        for some in np.array_split(stocks, 1 + len(stocks) * len(kept) // _CELLS_AT_ONCE):
            kept[(some @ self.table[:, 1:].T + self.table[:, 0]).argmax(axis=1)] = True
        return self.table[kept], stocks


class ScenarioCuts:
    """The latest cuts of each scenario of one stage, from before they were averaged.

    At a new stock, each scenario may take its own highest cut, from whichever pass. Their mean is
    then a cut that no pass has made, and it takes no solve. This is the multi-cut method of Birge
    and Louveaux (1988), without a column for each scenario.
    """

    def __init__(self, scenarios: int, width: int) -> None:
        self._most = max(min(_KEPT_PASSES, _KEPT_NUMBERS // (scenarios * width)), 2)
        self._cuts = np.empty((0, scenarios, width))

    def add(self, cuts: Array) -> None:
        self._cuts = np.concatenate([cuts[None], self._cuts[: self._most - 1]])

    def highest(self, stock: Array) -> Array:
        count, scenarios, width = self._cuts.shape
        heights = (self._cuts.reshape(-1, width) @ np.append(1.0, stock)).reshape(count, scenarios)
        return self._cuts[heights.argmax(axis=0), np.arange(scenarios)]
