"""Whether the lookahead or the indices earn more, and by how much they fall short of the bound.

In each period a policy loses the parts' values plus the worth of the capacity, less the scores of
the actions that it takes. The mean of these discounted losses is the bound less the policy's
return. They vary far less than rewards do, so a few paths measure them well.
"""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from falp.agents.core.state_index import ABSENT
from falp.agents.core.streams import Purpose, stream
from falp.agents.coupled.indices import index_scores
from falp.agents.coupled.knapsack import Knapsack
from falp.agents.coupled.market import Market, Priced
from falp.agents.simulation.rollouts import Score, common_noise, path_length, rollout
from falp.envs.core import Array, Model, describe

# All the paths of one policy may take this much work, in the knapsack's units.
_WORK = 5e8
_FIRST_PATHS = 64
_MOST_PATHS = 4096
# A path ends at this discount or after this many steps, and its last loss is taken to go on.
_NEGLIGIBLE_DISCOUNT = 0.01
_MOST_STEPS = 2000
# If the lookahead is within this share of the return from the bound, no other policy is tried.
_NEAR_BOUND = 2e-3
# A lead of less than this share of the return is not worth more paths.
_LEAD_TOLERANCE = 2e-3
# The indices must lead by this many standard errors.
_STANDARD_ERRORS = 2


class Ranking(NamedTuple):
    # These are the scores to act by, or None for the lookahead's.
    priorities: Array | None
    # From each date on, the return falls short of the bound by this much.
    shortfall: Array | None


def best_ranking(market: Market, priced: Priced, knapsack: Knapsack) -> Ranking:
    """The indices replace the lookahead only if they are surely ahead of it."""
    walk = _Walk(market, priced, knapsack)
    affordable = min(int(_WORK / (walk.steps * knapsack.work)), _MOST_PATHS)
    paths = int(np.clip(affordable // 16, 2, _FIRST_PATHS))
    size = market.starts @ np.abs(priced.values) + np.vdot(market.refund, priced.prices)
    ours = walk.shortfalls(priced.scores, paths, 0)
    if ours[0].mean() <= _NEAR_BOUND * size or affordable < paths:
        return Ranking(None, ours.mean(axis=1))
    indices = index_scores(market, priced)
    theirs = walk.shortfalls(indices, paths, 0)
    while True:
        lead = Score.of(ours[0] - theirs[0])
        # The test is stricter while it may be repeated, lest chance should end it early.
        clear = lead.mean > 2 * _STANDARD_ERRORS * lead.stderr
        if (
            clear
            or lead.mean + _STANDARD_ERRORS * lead.stderr <= _LEAD_TOLERANCE * size
            or 4 * paths > affordable
        ):
            break
        ours = np.hstack([ours, walk.shortfalls(priced.scores, 3 * paths, paths)])
        theirs = np.hstack([theirs, walk.shortfalls(indices, 3 * paths, paths)])
        paths *= 4
    if lead.mean > _STANDARD_ERRORS * lead.stderr + 1e-9 * size:
        return Ranking(indices, theirs.mean(axis=1))
    return Ranking(None, ours.mean(axis=1))


class _Walk(Model):
    """All the parts at once, by their rows of the stack. Its rewards are the losses.

    A state is each part's row, or `ABSENT` once it has ended, and then the time.
    """

    def __init__(self, market: Market, priced: Priced, knapsack: Knapsack) -> None:
        self._market, self._priced, self._knapsack = market, priced, knapsack
        problem = market.problem
        moves = market.model.stack.moves
        self.discount = problem.discount
        self.noise_dim = len(market.model.kinds)
        self.observation_space = spaces.Box(ABSENT, np.inf, (self.noise_dim + 1,), np.float64)
        self.action_space = market.model.action_space
        self.steps = problem.horizon or min(path_length(problem, _NEGLIGIBLE_DISCOUNT), _MOST_STEPS)
        self._edges = np.append(0, np.cumsum(moves.data))
        self._targets = np.append(moves.indices, ABSENT)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        model = self._market.model
        return np.column_stack([model.locate(model.initial_states(count, rng)), np.zeros(count)])

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        priced = self._priced
        model = self._market.model
        rows = states[:, :-1].astype(int)
        actions = actions.astype(int)
        live = rows != ABSENT
        losses = np.where(live, priced.values[rows] - priced.scores[rows, actions], 0.0).sum(axis=1)
        losses += priced.prices[self._market.problem.dates_of(states)] @ model.capacity
        # A pair's chances add up to less than one by the chance that its part ends.
        pairs = live * rows * priced.scores.shape[1] + actions
        offsets = model.stack.moves.indptr
        cases = self._edges.searchsorted(self._edges[offsets[pairs]] + noise, "right") - 1
        following = np.where(live & (cases < offsets[pairs + 1]), self._targets[cases], ABSENT)
        return np.column_stack([following, states[:, -1] + 1]), losses, np.zeros(len(rows), bool)

    def shortfalls(self, scores: Array, paths: int, key: int) -> Array:
        """The discounted losses from each date (row) on, for acting by `scores` on each path."""
        model = self._market.model
        problem = describe(self)

        def decide(states: Array) -> Array:
            own = model.by_part(scores, states[:, :-1].astype(int))
            return self._knapsack.best(own, quick=True)

        rng = stream(Purpose.VALIDATION, 0, key)
        starts = self.initial_states(paths, rng)
        noise = common_noise(problem, rng, paths)
        path = rollout(problem, decide, starts, noise, self.steps)
        losses = np.array([step.rewards for step in path])
        if self._market.problem.horizon is None:
            losses[-1] /= 1 - self.discount
        return from_each_date(losses, self.discount)[: self._market.problem.dates]


def from_each_date(amounts: Array, discount: float) -> Array:
    """The discounted sum of `amounts` from each row on."""
    sums = amounts.copy()
    for date in reversed(range(len(sums) - 1)):
        sums[date] += discount * sums[date + 1]
    return sums
