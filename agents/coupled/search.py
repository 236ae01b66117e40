"""The compiled part of a decision: prices for one state, and a search near what they suggest.

`knapsack.py` explains the terms. Each resource is measured so that 1 is all that can be used.
The loops are written out because Numba takes many seconds to compile expressions on whole arrays.

The prices come from the ellipsoid method, which Bland, Goldfarb and Todd survey in "The Ellipsoid
Method" (1981). The search is a depth-first branch and bound.
"""

import math

import numpy as np

from falp.envs.core import Array
from falp.utils.compiler import compiled, helper

# The ellipsoid method takes this many steps for each pair of resources, up to the limit below.
_PRICE_STEPS = 20
_MOST_PRICE_STEPS = 5000
# At this price nothing is used.
_PROHIBITIVE = 1e200
# These four are shares of the worth of the capacity.
_TIE = 1e-9
_PRICE_TOLERANCE = 1e-7
_FIRST_GAP = 1e-5
# With a gap below this, a search gives up after a tenth of its steps.
_SMALL_GAP = 1e-3


def price_steps(resources: int) -> int:
    """The steps that `lowest_prices` usually takes."""
    return min(_PRICE_STEPS * resources * (resources + 1), _MOST_PRICE_STEPS)


def lowest_prices(scores: Array, usage: Array, limits: Array) -> tuple[Array, Array]:
    """Find each state's prices with the lowest bound, and the best fitting choices on the way."""
    prices = np.full((len(scores), len(limits)), _PROHIBITIVE)
    choices = np.empty(scores.shape[:2], dtype=np.int64)
    steps = 2 * price_steps(len(limits))
    _ellipsoid_method(np.ascontiguousarray(scores), usage, limits, steps, prices, choices)
    return prices, choices


@compiled
def _ellipsoid_method(
    scores: Array, usage: Array, limits: Array, steps: int, prices: Array, choices: Array
) -> None:
    """It keeps the best prices within an ever smaller ellipsoid. For one resource it bisects."""
    count = len(limits)
    trial = np.empty(scores.shape[1], np.int64)
    used, slope = np.empty(count), np.empty(count)
    for row in range(len(scores)):
        centre, axes = np.zeros(count), np.zeros((count, count))
        best = _choose(scores[row], usage, prices[row], choices[row], used)
        # No resource is worth more than all that the parts could gain by using any.
        most = max(_choose(scores[row], usage, centre, trial, used) - best, 1 / _PROHIBITIVE)
        for resource in range(count):
            centre[resource] = most / 2
            axes[resource, resource] = most / 2 * math.sqrt(count)
        lowest = np.inf
        for _ in range(steps):
            worth, valid = 0.0, True
            for resource in range(count):
                slope[resource] = -1.0 if centre[resource] <= 0 else 0.0
                valid &= centre[resource] > 0
            if valid:
                total = _choose(scores[row], usage, centre, trial, used)
                bound = total
                fits = True
                for resource in range(count):
                    slope[resource] = 1 - used[resource]
                    bound += centre[resource] * slope[resource]
                    worth += centre[resource]
                    fits &= used[resource] <= limits[resource]
                if fits and total > best:
                    best = total
                    for part in range(len(trial)):
                        choices[row, part] = trial[part]
                if bound <= lowest:
                    lowest = bound
                    for resource in range(count):
                        prices[row, resource] = centre[resource]
            if _cut(centre, axes, slope) <= _PRICE_TOLERANCE * worth:
                break


@helper
def _choose(scores: Array, usage: Array, prices: Array, choices: Array, used: Array) -> float:
    """Fill in each part's best action at these prices and their usage, and return their score."""
    total = 0.0
    for resource in range(len(prices)):
        used[resource] = 0.0
    for part in range(len(scores)):
        best = 0
        top = -np.inf
        for action in range(scores.shape[1]):
            net = scores[part, action]
            for resource in range(len(prices)):
                net -= prices[resource] * usage[part, action, resource]
            if net > top:
                best, top = action, net
        choices[part] = best
        total += scores[part, best]
        for resource in range(len(prices)):
            used[resource] += usage[part, best, resource]
    return total


@helper
def _cut(centre: Array, axes: Array, slope: Array) -> float:
    """Shrink the ellipsoid around its downhill half, and return how far the slope falls in it."""
    count = len(centre)
    direction = np.zeros(len(centre))
    squares = 0.0
    for axis in range(count):
        for resource in range(count):
            direction[axis] += axes[resource, axis] * slope[resource]
        squares += direction[axis] ** 2
    if squares == 0:
        return 0.0
    fall = math.sqrt(squares)
    growth = count / math.sqrt(max(count * count - 1, 1))
    for resource in range(count):
        move = 0.0
        for axis in range(count):
            move += axes[resource, axis] * direction[axis] / fall
        centre[resource] -= move / (count + 1)
        for axis in range(count):
            squeeze = (count / (count + 1) - growth) * move * direction[axis] / fall
            axes[resource, axis] = growth * axes[resource, axis] + squeeze
    return fall


@compiled
def improve(
    losses: Array,
    order: Array,
    base: Array,
    leaders: Array,
    prices: Array,
    usage: Array,
    limits: Array,
    steps: int,
    choices: Array,
) -> Array:
    """Improve each state's `choices`, and return their gaps. That of a proved optimum is zero.

    `order` sorts a state's flattened losses, and parts with one of the `leaders` are alike.
    """
    gaps = np.zeros(len(losses))
    for row in range(len(losses)):
        terms = losses[row], order[row], prices[row], usage, limits
        gap = _fill(terms, choices[row])
        gaps[row] = _search(terms, base[row], leaders[row], gap, steps, choices[row])
    return gaps


@helper
def _fill(terms: tuple[Array, ...], choices: Array) -> float:
    """Make each single change that gains and fits, the least loss first, and return the gap."""
    losses, order, prices, usage, limits = terms
    used = np.zeros(len(prices))
    gap = 0.0
    for part in range(len(choices)):
        gap += losses[part, choices[part]]
        for resource in range(len(prices)):
            used[resource] += usage[part, choices[part], resource]
    for resource in range(len(prices)):
        gap += prices[resource] * (1 - used[resource])
    for entry in order:
        part, action = divmod(entry, losses.shape[1])
        if losses[part, action] >= gap:
            break
        held = choices[part]
        gain = losses[part, held] - losses[part, action]
        fits = True
        for resource in range(len(prices)):
            extra = usage[part, action, resource] - usage[part, held, resource]
            gain += prices[resource] * extra
            fits &= used[resource] + extra <= limits[resource]
        if fits and gain > 0:
            choices[part] = action
            gap -= gain
            for resource in range(len(prices)):
                used[resource] += usage[part, action, resource] - usage[part, held, resource]
    return gap


@helper
def _search(
    terms: tuple[Array, ...], base: Array, leaders: Array, gap: float, steps: int, choices: Array
) -> float:
    """Try sets of changes to `base`, depth first and for ever wider gaps, and return the gap."""
    _, _, prices, usage, limits = terms
    count = len(base)
    resources = len(prices)
    worth = 0.0
    parts, actions, costs, extra = _changes(terms, base, leaders, gap)
    freeing, filling = _least_rates(costs, extra, prices)
    # A change goes to the first part of its class that has had none yet.
    waiting, following = np.empty(count, np.int64), np.empty(count, np.int64)
    rooms = np.zeros((count + 1, resources))
    for part in range(count):
        waiting[part] = -1
    for part in range(count - 1, -1, -1):
        following[part] = waiting[leaders[part]]
        waiting[leaders[part]] = part
        for resource in range(resources):
            rooms[0, resource] -= usage[part, base[part], resource]
    for resource in range(resources):
        rooms[0, resource] += 1
        worth += prices[resource]
    made, changed = np.empty(count, np.int64), np.empty(count, np.int64)
    lost = np.zeros(count + 1)
    sought = _FIRST_GAP * worth
    tie = _TIE * worth
    depth = change = 0
    for step in range(steps):
        if 10 * step > steps and gap < _SMALL_GAP * worth:
            break
        # `needed` is the least that this change or later ones must add to the gap.
        total = lost[depth]
        needed = costs[change]
        fits = True
        for resource in range(resources):
            room = rooms[depth, resource]
            total += prices[resource] * room
            excess = 1 - room - limits[resource]
            if excess > 0:
                needed = max(needed, excess * freeing[change, resource])
                fits = False
            else:
                needed = max(needed, room * filling[change, resource])
        if fits and total < gap - tie:
            gap = total
            for part in range(count):
                choices[part] = base[part]
            for level in range(depth):
                choices[changed[level]] = actions[made[level]]
        if lost[depth] + needed < min(sought, gap - tie):
            part = waiting[parts[change]]
            if part < 0:
                change += 1
                continue
            waiting[parts[change]] = following[part]
            made[depth], changed[depth] = change, part
            depth += 1
            lost[depth] = lost[depth - 1] + costs[change]
            for resource in range(resources):
                rooms[depth, resource] = rooms[depth - 1, resource] - extra[change, resource]
        elif depth:
            depth -= 1
            waiting[parts[made[depth]]] = changed[depth]
            change = made[depth] + 1
        elif sought < gap - tie:
            sought = 2 * sought
            change = 0
        else:
            return 0.0
    return gap


@helper
def _changes(
    terms: tuple[Array, ...], base: Array, leaders: Array, gap: float
) -> tuple[Array, Array, Array, Array]:
    """The leader, action, loss and extra usage of each change that loses less than `gap`.

    A last one, whose loss is infinite, ends the list.
    """
    losses, order, prices, usage, _ = terms
    parts, actions = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    costs = np.empty(len(order))
    extra = np.empty((len(order), len(prices)))
    count = 0
    for entry in order:
        part, action = divmod(entry, losses.shape[1])
        if losses[part, action] >= gap:
            break
        if leaders[part] == part and action != base[part]:
            parts[count] = part
            actions[count] = action
            costs[count] = losses[part, action]
            for resource in range(len(prices)):
                held = usage[part, base[part], resource]
                extra[count, resource] = usage[part, action, resource] - held
            count += 1
    costs[count] = np.inf
    return parts, actions, costs[: count + 1], extra


@helper
def _least_rates(costs: Array, extra: Array, prices: Array) -> tuple[Array, Array]:
    """From each change on, the least loss for freeing a unit of a resource, and for filling one."""
    shape, last = (len(costs), len(prices)), len(costs) - 1
    freeing, filling = np.empty(shape), np.empty(shape)
    for resource in range(len(prices)):
        free = np.inf
        # A unit may also be left unused, which costs its price.
        fill = prices[resource]
        for change in range(last, -1, -1):
            amount = extra[change, resource] if change < last else 0.0
            if amount > 0:
                fill = min(fill, costs[change] / amount)
            elif amount < 0:
                free = min(free, costs[change] / -amount)
            freeing[change, resource], filling[change, resource] = free, fill
    return freeing, filling
