"""The sizes of a program's variables: units that suit a solver, and limits that its rows imply."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from falp.utils.checks import Array

_SWEEPS = 12
_NEGLIGIBLE = 20  # A number that is this many powers of two below the median is a rounded zero.
_ROUNDING = 1e-12


def equilibrated(
    sizes: sparse.coo_array, limits: tuple[Array, Array], typical: Array
) -> tuple[Array, Array]:
    """A unit for each row and each column, as powers of two, which scale with no rounding.

    As in Curtis and Reid (1972), they bring the logarithms of the entries' `sizes` near zero. That
    leaves a free factor in each connected block, which brings the smaller of its values near one.
    Those are the `limits` (rows, and the size of their right sides) and the `typical` values of
    the columns. The larger ones are no guide, since users write a huge number to mean no limit.
    """
    present = sizes.data > 0
    rows, columns, logs = sizes.row[present], sizes.col[present], np.log2(sizes.data[present])
    height, width = sizes.shape
    in_row = np.maximum(np.bincount(rows, minlength=height), 1)
    in_column = np.maximum(np.bincount(columns, minlength=width), 1)
    row_logs, column_logs = np.zeros(height), np.zeros(width)
    for _ in range(_SWEEPS):
        row_logs = np.bincount(rows, logs + column_logs[columns], height) / in_row
        column_logs = np.bincount(columns, row_logs[rows] - logs, width) / in_column

    links = sparse.coo_array((np.ones(len(rows)), (rows, height + columns)), (height + width,) * 2)
    blocks, unit_logs = connected_components(links)[1], np.append(row_logs, column_logs)
    places = np.append(limits[0], np.tile(height + np.arange(width), len(typical)))
    values = np.append(limits[1], typical)
    known = np.isfinite(values) & (values > 0)
    places, value_logs = places[known], np.log2(values[known]) - unit_logs[places[known]]
    for block in np.unique(blocks[places]):
        own = value_logs[blocks[places] == block]
        own = np.sort(own[own > np.sort(own)[(len(own) - 1) // 2] - _NEGLIGIBLE])
        unit_logs[blocks == block] += own[len(own) // 4]
    units = 2.0 ** np.rint(unit_logs)
    return units[:height], units[height:]


def implied_limits(
    rows: Array, columns: Array, values: Array, limits: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Tighter limits on x, from the sparse inequalities Ax <= `limits`, by bound propagation.

    An entry can use up only what is left of its row's limit when all the others are at their least.
    """
    low, high, rising = low.copy(), high.copy(), values > 0
    for _ in range(_SWEEPS):
        least = values * np.where(rising, low[columns], high[columns])
        endless = np.isinf(least)
        least[endless] = 0.0
        others = np.bincount(rows, least, len(limits))[rows] - least
        margin = _ROUNDING * np.bincount(rows, np.abs(least), len(limits))[rows]
        edges = (limits[rows] - others + margin) / values
        sound = np.bincount(rows, endless, len(limits))[rows] == endless
        before = np.append(low, high)
        np.minimum.at(high, columns[sound & rising], edges[sound & rising])
        np.maximum.at(low, columns[sound & ~rising], edges[sound & ~rising])
        if np.array_equal(before, np.append(low, high)):
            break
    return low, high
