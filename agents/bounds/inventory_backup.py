"""Inventory's convex relaxation, and a day's backup of cuts on its cost.

In the relaxation, the manager may also discard stock early and give up backlog.
Both are charged as usual, so no policy costs less than before, and the problem becomes convex.
After demand the manager picks the net stock `y`, between `-max_backlog` and a ceiling.
This is another problem than the one in `envs/inventory`, so it has dynamics of its own.

A cut is a linear form in (stock entries, 1) that lies below the optimal cost everywhere. A plane is
the same in (stock entries, order, 1). `_dual_plane` and `_cut_between` give a valid one from any
choice of cuts, so the search that makes that choice may be inexact.
"""

from typing import NamedTuple

import numpy as np

from falp.envs.core import Array, Model, SpaceRows
from falp.envs.inventory.model import InventoryModel
from falp.utils.compiler import compiled, helper

# Demand is cut into this many strata. Each stands at its mean, which can only lower a convex cost.
_STRATA = 128
# At most this many orders are tried at one state.
_TRIALS = 12
# The cost of ending the day with y is piecewise linear. These columns say where a piece starts,
# which cut it comes from, and its line.
_START, _CUT, _HEIGHT, _SLOPE = range(4)


class Relaxation(NamedTuple):
    """One day's terms. The first three are linear forms in (stock entries, order, 1)."""

    on_hand: Array
    ceiling: Array
    # This is the next first entry, less y. The other entries move up one place.
    carried: Array
    # The demands are in rising order.
    demands: Array
    chances: Array
    max_order: float
    max_backlog: float
    order_price: float
    holding: float
    backlog: float
    # This is the cost of each unit by which y lies below the stock that demand leaves.
    discarding: float
    # This is the cost of each unit by which y lies above that stock.
    giving_up: float
    discount: float


def has_relaxation(model: Model) -> bool:
    """A subclass may step in another way, so the proof does not cover it."""
    return type(model) is InventoryModel and not (model.lifo_share or model.fixed_order_cost)


def relaxations(model: Model) -> list[Relaxation]:
    """Return the relaxation's terms for each day of the cycle."""
    assert isinstance(model, InventoryModel)
    places = np.eye(model.stock_entries + 2)
    # In this case one entry holds both the stock and today's delivery.
    one_place = model.lead_time == 0 and model.ages == 1
    on_hand = places[: model.ages + one_place].sum(axis=0)
    younger = places[1 : model.ages].sum(axis=0)
    expires = model.lifetime is not None
    largest = model.units(SpaceRows(model.action_space, "action").high[None])[0]
    return [
        Relaxation(
            on_hand,
            younger if expires else on_hand + model.max_backlog * places[-1],
            places[1] * (not one_place) - younger,
            np.ascontiguousarray(demands),
            np.ascontiguousarray(chances),
            max_order=float(max(largest, 0 if model.pack_size else model.max_order)),
            max_backlog=float(model.max_backlog),
            order_price=float(model.order_price),
            holding=float(model.holding_cost),
            backlog=float(model.backlog_cost),
            discarding=float(model.disposal_cost) if expires else np.inf,
            giving_up=float(model.backlog_cost + model.lost_sale_cost),
            discount=float(model.discount),
        )
        for demands, chances in (day.quadrature(_STRATA) for day in model.days)
    ]


@compiled
def back_up(
    terms: Relaxation,
    cuts: Array,
    table: Array,
    edges: Array,
    states: Array,
    guesses: Array,
    tolerance: float,
) -> tuple[Array, Array, Array, Array]:
    """Each state's cut, best order and range of net stock, and the weight that each old cut got.

    `cuts` rise in their first slope, and `edges` splits them into bands. `table` has them again as
    columns, discounted and up to a constant.
    """
    (count, size), band_count = states.shape, len(edges) - 1
    found = np.empty((count, size + 1))
    orders = guesses.copy()
    ranges = np.empty((count, 2))
    pieces, weights = np.empty((band_count + 1, 4)), np.empty(band_count + 1)
    point = np.ones(size + 2)
    focus = np.empty(band_count)
    usage = np.zeros(len(cuts))
    demand = _dot(terms.demands, terms.chances)
    # Each cut is a line in y. The rows are its height with no order, its gain from a unit ordered,
    # and its slope.
    lines = np.empty((3, len(cuts)), np.float32)
    lines[1] = table[size - 1] * (size > 1) + terms.carried[size] * table[0]
    lines[2] = table[0]
    for row in range(count):
        point[:size] = states[row]
        point[size] = 0.0
        _fill_heights(terms, table, point, lines[0])
        order = point[size] = orders[row]
        focus[:] = min(_dot(terms.on_hand, point) - demand, _dot(terms.ceiling, point))
        # This call only sets the focus.
        _envelope(terms, lines, edges, point, focus, pieces)
        falling = rising = np.zeros(0)
        step = 0.2 * demand + 1e-3 * terms.max_order
        best = np.inf
        for _ in range(_TRIALS):
            point[size] = order
            used = _envelope(terms, lines, edges, point, focus, pieces)
            used = _add_today(terms, cuts, point, pieces, used)
            plane, low, high = _dual_plane(terms, cuts, pieces[:used], point, weights[:used])
            for piece in range(used):
                usage[int(pieces[piece, _CUT])] += weights[piece]
            cost = _dot(plane, point)
            if cost < best:
                best = cost
                orders[row] = order
                ranges[row, 0] = low
                ranges[row, 1] = high
            if plane[size] < 0:
                falling = plane
            else:
                rising = plane
            order = _cut_between(falling, rising, point, terms.max_order, found[row])
            if best - _dot(found[row, :size], point) - found[row, size] <= tolerance:
                break
            order = min(max(order, point[size] - step), point[size] + step)
            step *= 2
    return found, orders, ranges, usage


@helper
def _dot(form: Array, point: Array) -> float:
    total = 0.0
    for entry in range(len(form)):
        total += form[entry] * point[entry]
    return total


@helper
def _fill_heights(terms: Relaxation, table: Array, point: Array, heights: Array) -> None:
    heights[:] = 0.0
    for entry in range(len(table)):
        level = np.float32(point[entry + 1] if entry else _dot(terms.carried, point))
        slopes = table[entry]
        for cut in range(len(heights)):
            heights[cut] += level * slopes[cut]


@helper
def _highest(lines: Array, first: int, end: int, order: float, y: float) -> int:
    """The highest of these lines. Whole numbers are compared, since that loop vectorises."""
    best = np.int64(np.iinfo(np.int64).min)
    for cut in range(np.uint64(first), np.uint64(end)):
        height = lines[0, cut] + np.float32(order) * lines[1, cut] + np.float32(y) * lines[2, cut]
        bits = np.float32(height).view(np.int32)
        best = max(best, (bits ^ ((bits >> 31) & 0x7FFFFFFF)) << 32 | np.int64(cut))
    return int(best & 0xFFFFFFFF)


@helper
def _envelope(
    terms: Relaxation, lines: Array, edges: Array, point: Array, focus: Array, pieces: Array
) -> int:
    """Fill in the pieces of the highest line, and return how many there are.

    A band offers only its highest line at its `focus`, which then moves to where it would be used.
    """
    floor = -terms.max_backlog
    ceiling = _dot(terms.ceiling, point)
    used = 0
    order = point[-2]
    for band in range(len(focus)):
        cut = _highest(lines, edges[band], edges[band + 1], order, focus[band])
        start = floor
        height = lines[0, cut] + order * lines[1, cut]
        slope = lines[2, cut]
        while used:
            lead = pieces[used - 1, _HEIGHT] - height
            gain = slope - pieces[used - 1, _SLOPE]
            if lead >= gain * pieces[used - 1, _START]:
                start = lead / gain if lead < gain * ceiling else np.inf
                break
            used -= 1
        if start < np.inf:
            pieces[used, _START], pieces[used, _CUT] = start, cut
            pieces[used, _HEIGHT], pieces[used, _SLOPE] = height, slope
            used += 1
    piece = 0
    for band in range(len(focus)):
        start = pieces[piece, _START] if piece < used else ceiling
        if piece < used and pieces[piece, _CUT] < edges[band + 1]:
            piece += 1
        focus[band] = (start + (pieces[piece, _START] if piece < used else ceiling)) / 2
    return used


@helper
def _add_today(terms: Relaxation, cuts: Array, point: Array, pieces: Array, used: int) -> int:
    """Give the pieces exact slopes, with today's backlog or holding cost, which has a kink at 0."""
    owing = np.searchsorted(pieces[:used, _START], 0.0)
    if owing and _dot(terms.ceiling, point) > 0:
        for piece in range(used, owing - 1, -1):
            for column in range(4):
                pieces[piece, column] = pieces[piece - 1, column]
        pieces[owing, _START] = 0.0
        used = used + 1
    for piece in range(used):
        today = -terms.backlog if piece < owing else terms.holding
        pieces[piece, _SLOPE] = today + terms.discount * cuts[int(pieces[piece, _CUT]), 0]
    return used


@helper
def _crossing(pieces: Array, slope: float, ceiling: float) -> tuple[float, int, int, float]:
    """The y at which the pieces pass this slope, the two that meet there, and the last's share."""
    right = int(np.searchsorted(pieces[:, _SLOPE], slope))
    if right == 0:
        return pieces[0, _START], 0, 0, 0.0
    if right == len(pieces):
        return ceiling, right - 1, right - 1, 0.0
    below, above = pieces[right - 1, _SLOPE], pieces[right, _SLOPE]
    share = (slope - below) / (above - below) if above > below else 0.0
    return pieces[right, _START], right - 1, right, min(max(share, 0.0), 1.0)


@helper
def _dual_plane(
    terms: Relaxation, cuts: Array, pieces: Array, point: Array, weights: Array
) -> tuple[Array, float, float]:
    """The dual's mean value as a plane, and the range to which the net stock is best held."""
    size = len(point) - 2
    ceiling = _dot(terms.ceiling, point)
    low = _crossing(pieces, -terms.giving_up, ceiling)
    high = _crossing(pieces, terms.discarding, ceiling)
    on_hand = _dot(terms.on_hand, point)
    piece = len(pieces) - 1
    weights[:] = 0.0
    of_stock = 0.0
    of_ceiling = 0.0
    constant = 0.0
    for case in range(len(terms.demands)):
        chance = terms.chances[case]
        left_over = on_hand - terms.demands[case]
        while piece and pieces[piece, _START] > left_over:
            piece -= 1
        if left_over < low[0]:
            (_, left, right, share), price = low, -terms.giving_up
        elif left_over > high[0]:
            (_, left, right, share), price = high, terms.discarding
        else:
            left = piece
            right = piece
            share = 0.0
            price = pieces[piece, _SLOPE]
        price = min(max(price, -terms.giving_up), terms.discarding)
        weights[left] += chance * (1 - share)
        weights[right] += chance * share
        # Whatever slope in y the price leaves is charged at the worse end of y's range.
        rest = (1 - share) * pieces[left, _SLOPE] + share * pieces[right, _SLOPE] - price
        of_stock += chance * price
        of_ceiling += chance * min(rest, 0.0)
        constant -= chance * (price * terms.demands[case] + max(rest, 0.0) * terms.max_backlog)
    plane = np.zeros(size + 2)
    of_carried = 0.0
    for piece in range(len(pieces)):
        cut = int(pieces[piece, _CUT])
        weight = terms.discount * weights[piece]
        of_carried += weight * cuts[cut, 0]
        for entry in range(1, size + 1):
            plane[entry + 1] += weight * cuts[cut, entry]
    for entry in range(size + 2):
        plane[entry] += of_stock * terms.on_hand[entry] + of_ceiling * terms.ceiling[entry]
        plane[entry] += of_carried * terms.carried[entry]
    plane[size] += terms.order_price
    plane[size + 1] += constant
    return plane, low[0], high[0]


@helper
def _cut_between(
    falling: Array, rising: Array, point: Array, max_order: float, cut: Array
) -> float:
    """Mix two planes so that the order drops out, and return the order at which they meet.

    Either may be missing. Any slope in the order that is left is charged at its worse end.
    """
    size = len(point) - 2
    if len(falling) == 0 or len(rising) == 0:
        meeting = 0.0 if len(rising) else max_order
        share = 0.0
        falling = rising = rising if len(rising) else falling
    else:
        spread = rising[size] - falling[size]
        meeting = point[size] + (_dot(falling, point) - _dot(rising, point)) / spread
        share = -falling[size] / spread
    for entry in range(size + 1):
        cut[entry] = (1 - share) * falling[entry] + share * rising[entry]
    constant = (1 - share) * falling[size + 1] + share * rising[size + 1]
    cut[size] = constant + min(cut[size], 0.0) * max_order
    return min(max(meeting, 0.0), max_order)
