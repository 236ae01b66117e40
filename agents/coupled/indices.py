"""Whittle's index: the price at which an action is just as good as using nothing.

A lookahead values the future at one price. Where the price really falls as work gets done, as in a
queue of jobs, it is better to rank each action by the price that it could bear. For jobs that rest
while they wait, that is Gittins's index, whose order is optimal on one machine.

Each part's price is lowered from infinity. While its policy stays the same, every score is linear
in the price, which tells where the next action starts to pay. A part with more actions to rank than
there are rounds passes several such prices at once, so its indices are approximate.

The sources are Whittle, "Restless Bandits: Activity Allocation in a Changing World" (1988), and
Gittins, "Bandit Processes and Dynamic Allocation Indices" (1979).
"""

from dataclasses import replace

import numpy as np

from falp.agents.coupled.market import Market, Priced
from falp.agents.exact.policy_iteration import improve
from falp.envs.core import Array
from falp.utils import deadline

# The transitions times the rounds are held to about this, within the limits below.
_WORK = 2e7
_LEAST_ROUNDS = 8
_MOST_ROUNDS = 100
# A resource whose price is zero still counts for this share of the worth of all resources.
_LEAST_SHARE = 0.01
_TIE = 1e-9


def index_scores(market: Market, priced: Priced) -> Array:
    """Score each row and action by its index times its charge: the most that it could pay."""
    stack = market.model.stack
    charges = _charges(market, priced.prices)
    table = stack.table(market.problem, market.rewards)
    every = np.arange(len(charges))
    rounds = int(np.clip(_WORK / max(stack.moves.nnz, 1), _LEAST_ROUNDS, _MOST_ROUNDS))
    resting = np.where(market.idle, market.rewards, -np.inf)
    choices = resting.argmax(axis=1)
    earned, _ = improve(replace(table, rewards=resting), choices, np.zeros(len(every)))
    spent = np.zeros(len(every))
    prices = np.full((len(every), 1), np.inf)
    indices = np.full(charges.shape, -np.inf)
    unranked = np.isfinite(market.rewards) & ~market.idle
    gains = market.rewards + market.ahead(earned)
    needs = charges
    rest = choices[:, None].copy()
    for left in range(rounds, 0, -1):
        deadline.check()
        gain = gains - np.take_along_axis(gains, rest, axis=1)
        need = needs - np.take_along_axis(needs, rest, axis=1)
        # An action that needs nothing more in the long run pays at once if it gains at all.
        costly = need > _TIE * charges
        crossings = np.where(gain > 0, prices, -np.inf)
        np.divide(gain, need, out=crossings, where=costly)
        crossings = np.where(unranked, np.minimum(crossings, prices), -np.inf)
        prices = _next_prices(crossings, unranked, stack.owners, left)[stack.owners, None]
        passed = unranked & (crossings >= prices)
        indices[passed] = crossings[passed]
        unranked &= ~passed & (prices > 0)
        if not unranked.any():
            break
        prices = prices * (1 - _TIE)
        priced_table = replace(table, rewards=market.rewards - prices * charges)
        values, _ = improve(priced_table, choices, earned - prices[:, 0] * spent)
        # The values of a table that allows only the chosen actions are those of that policy.
        chosen = np.where(np.arange(charges.shape[1]) == choices[:, None], charges, -np.inf)
        spent, _ = improve(replace(table, rewards=chosen), choices, spent)
        earned = values + prices[:, 0] * spent
        gains, needs = market.rewards + market.ahead(earned), charges + market.ahead(spent)
        rest = np.where(market.idle, gains - prices * needs, -np.inf).argmax(axis=1)[:, None]
    # The lookahead still decides among the actions that use nothing.
    scores = np.where(market.idle, priced.scores, -np.inf)
    scores -= scores.max(axis=1, keepdims=True)
    return np.multiply(indices, charges, out=scores, where=~market.idle)


def _charges(market: Market, prices: Array) -> Array:
    """Each action's usage as one number. The resources count in proportion to their worth."""
    capacity = market.model.capacity
    worth = (market.refund * prices).sum(axis=0)
    shares = _LEAST_SHARE + worth / (worth.sum() or 1.0)
    return market.usage @ (shares / np.where(capacity > 0, capacity, 1.0))


def _next_prices(crossings: Array, unranked: Array, owners: Array, rounds: int) -> Array:
    """Give each part a price of at least 0 that passes this round's share of its `crossings`."""
    parts = np.broadcast_to(owners[:, None], unranked.shape)[unranked]
    counts = np.bincount(parts, minlength=owners[-1] + 1)
    falling = crossings[unranked][np.lexsort((-crossings[unranked], parts))]
    places = np.cumsum(counts) - counts + (counts - 1) // rounds
    prices = np.zeros(len(counts))
    prices[counts > 0] = np.maximum(falling[places[counts > 0]], 0.0)
    return prices
