"""A stage's cuts, and the rule that drops those that are of no use."""

import numpy as np

from falp.utils.checks import Array

_GAIN = 1e-10  # A cut must raise the value at its stock by this share, or it adds only rounding.
# This many of the latest cuts are kept anyway, since they may be the highest between the stocks.
_RECENT = 400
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
        stocks = np.unique(np.vstack(self._stocks), axis=0)
        kept = np.arange(len(self.table)) >= len(self.table) - _RECENT
        if kept.all():
            return self.table, stocks
        kept[0] = True
        for some in np.array_split(stocks, 1 + len(stocks) * len(kept) // _CELLS_AT_ONCE):
            kept[(some @ self.table[:, 1:].T + self.table[:, 0]).argmax(axis=1)] = True
        return self.table[kept], stocks
