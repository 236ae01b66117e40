"""The actions that a lookahead chooses among, and the search for the best where they are too many.

That is a pattern search, run for all states at once. Each round probes every entry on both sides of
the best action so far, and fits a parabola to each entry's three scores. It then tries moving all
entries to their peaks together, and keeps the best action that it has seen. Only scores are
needed, so whole numbers, kinks and any kind of feature will do. Like any local search, it can miss
a narrow peak that is far from its starting points. Where a gradient helps, `Climb` is quicker.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.defaults import MAX_ACTION_ENTRIES
from falp.agents.policies.jumps import rewards_jump
from falp.agents.policies.values import LinearValue
from falp.envs.core import Array, Expectation, Model, Problem, random_actions, within_limits
from falp.envs.core.actions import are_amounts, doing_nothing, is_searched

# The first scan along a line of actions tries this many candidates.
COARSE_SCAN = 11
# A search uses one of these numbers of successors, which are judged against a much finer one.
_SUCCESSORS = (8, 32, 64)
_FINE_SUCCESSORS = 1024
# They are judged on this many pairs of actions, which are this share of the range apart.
_TRIAL_PAIRS = 64
_TRIAL_MOVE = 0.02
# The difference between a pair's mean next states may be wrong by this share of it.
_TOLERABLE_NOISE = 0.25
_successors: WeakKeyDictionary[Problem, int] = WeakKeyDictionary()
# Discrete actions are all listed up to this many, or up to more if they have just one entry.
_MAX_LISTED = 1024
_MAX_ON_A_LINE = 20_000
# The search begins from the best of this many actions, which are spread over the space.
_STARTS = 12
# Its first and its smallest step sizes are these shares of an entry's range.
_FIRST_STRIDE = 1 / 4
_LAST_STRIDE = 1 / 100
# A round divides a step size by at most this.
_SHRINK = 3.0
_MAX_ROUNDS = 16
# Among choices, at most this many changes of a single entry come before the rounds.
_MAX_BUILT = 6
# Continuous actions are rounded to this many steps. That hides the last-digit differences between
# batch sizes, so that a state gets the same action alone as in a batch.
_LATTICE = 4096
# A climb averages over this many successors.
_CLIMB_SUCCESSORS = 4
# Its rounds multiply a step size by these factors, unless the slope has changed sign.
_GROWTH = (1.0, 1.1, 1.1, *[0.9] * 13)
# Only this many rounds are made in long episodes, whose validation takes many climbs.
_QUICK_ROUNDS = 10
# A slope is measured over this share of the step size.
_PROBE = 0.1

PairScores = Callable[[Array, Array], Array]


def candidate_actions(problem: Problem, refinement: int = 1) -> Array:
    """Every action of a modest discrete space; otherwise a grid, finer where scoring is cheap."""
    rows = problem.action_rows
    rows.require_bounded()
    on_a_line = rows.size == 1 and not problem.affine
    if defaults.takes_all_pairs(problem) or rows.count <= (
        _MAX_ON_A_LINE if on_a_line else _MAX_LISTED
    ):
        return rows.grid(int(rows.count))
    require_few_entries(problem)
    if rows.size == 1:
        return rows.grid(defaults.effort(problem).action_intervals * refinement + 1)
    return rows.grid((400 if problem.affine else 64) * refinement)


def require_few_entries(problem: Problem) -> None:
    # A model that can cut its own actions back to its limits has its own way to choose them too.
    if (size := problem.action_rows.size) > MAX_ACTION_ENTRIES and problem.cut_back is None:
        raise ValueError(
            f"The action space has {size} entries, and the limit is {MAX_ACTION_ENTRIES}. If it "
            "has parts that share a limit, use falp.Coupled. Or let one entry stand for several."
        )


def searches(problem: Problem) -> bool:
    """Whether the lookahead searches for its action, and does not pick it from the candidates."""
    return is_searched(problem.action_rows) and not defaults.takes_all_pairs(problem)


def search_expectation(problem: Problem) -> Expectation:
    """A search scores many actions that are close together, on the same noise.

    So most of the quadrature's error cancels between them, and a few points are enough. That fails
    where an action only moves the chance of a jump, and trial steps show whether it does.
    """
    if problem.own_expectation is not None or problem.model.successors != Model.successors:
        return problem.expectation  # The model says how many it needs.
    if problem not in _successors:
        _successors[problem] = _enough_successors(problem)
    return Expectation.over(problem.step, problem.model.quadrature(_successors[problem]))


def _enough_successors(problem: Problem) -> int:
    """The fewest that show about the true effect of a small change of action on the next state."""
    rng = np.random.default_rng(0)
    rows = problem.action_rows
    if rows.integer or not problem.batched:
        return _SUCCESSORS[0]
    states = np.asarray(problem.model.initial_states(_TRIAL_PAIRS, rng), dtype=float)
    actions = random_actions(problem, states, rng)
    moves = _TRIAL_MOVE * (rows.high - rows.low) * rng.normal(size=actions.shape)
    near = within_limits(problem, states, rows.nearest(actions + moves))

    def effects(count: int) -> Array:
        over = Expectation.over(problem.step, problem.model.quadrature(count))
        before, after = over.outcomes(states, actions), over.outcomes(states, near)
        changes = np.nan_to_num(after.states - before.states)  # A last state need not be finite.
        return np.einsum("ij,ijk->ik", before.weights, changes)

    true = effects(_FINE_SUCCESSORS)
    size = np.abs(true).mean(axis=0)
    for count in _SUCCESSORS[:-1]:
        if (np.abs(effects(count) - true).mean(axis=0) <= _TOLERABLE_NOISE * size).all():
            return count
    return _SUCCESSORS[-1]


def lie_on_a_line(problem: Problem) -> bool:
    """Whether the actions are many and ordered, so that a coarse scan says where to look."""
    rows = problem.action_rows
    few = 2 * COARSE_SCAN if problem.affine else _MAX_LISTED
    return (
        rows.size == 1
        and rows.count > few
        and defaults.effort(problem).action_intervals > 2 * COARSE_SCAN
        and not defaults.takes_all_pairs(problem)
    )


def affordable_share(problem: Problem, closed_form: bool = True) -> float:
    """The share of a usual sample that is affordable, given what one lookahead costs.

    On an affine problem it costs little, if the features' expectations have a `closed_form`.
    """
    if problem.affine and closed_form:
        return 1.0
    return float(np.clip((30 if problem.batched else 1) / lookahead_steps(problem), 0.05, 1.0))


def lookahead_steps(problem: Problem) -> int:
    """About how many rows one decision passes to `step`."""
    if searches(problem):
        return 12 * (problem.action_rows.size + 3) * search_expectation(problem).size
    scored = 2 * COARSE_SCAN if lie_on_a_line(problem) else len(candidate_actions(problem))
    return scored * problem.expectation.size


def searched_actions(
    problem: Problem, score: PairScores, states: Array, typical: Array | None = None
) -> Array:
    """`typical` has two rows: a good policy's usual action, and its spread.

    Starting there is quicker, and avoids level ground, such as a price at which nobody buys.
    """
    search = _Search(problem, score, states)
    rows = problem.action_rows
    span = rows.high - rows.low
    everyone = np.arange(len(states))
    if not are_amounts(rows):
        search.build_up()
    starts, first = (rows.spread(_STARTS), _FIRST_STRIDE * span) if typical is None else typical
    search.attempt(everyone, np.tile(starts, (len(states), 1, 1)))
    least = np.ones(rows.size) if rows.integer else _LAST_STRIDE * span
    strides = np.tile(np.maximum(first, least), (len(states), 1))
    active = everyone
    last_moves = np.zeros(strides.shape)
    for _ in range(_MAX_ROUNDS):
        before, stride = search.actions[active], strides[active]
        search.improve(active, np.rint(stride) if rows.integer else stride, last_moves[active])
        last_moves[active] = moves = search.actions[active] - before
        strides[active] = np.maximum(np.clip(np.abs(moves), stride / _SHRINK, stride), least)
        active = active[((stride > least) | (np.abs(moves) > least / 2)).any(axis=1)]
        if not len(active):
            break
    # A fixed charge can make it best to do nothing in one entry or all, far from the smooth peak.
    idle = np.vstack([np.eye(rows.size, dtype=bool), np.ones(rows.size, dtype=bool)])
    search.attempt(everyone, np.where(idle, doing_nothing(rows), search.actions[:, None]))
    return search.actions


class _Search:
    """The best action so far at each state, and its score."""

    def __init__(self, problem: Problem, score: PairScores, states: Array) -> None:
        self._problem = problem
        self._score = score
        self._states = states
        self.actions = np.zeros((len(states), problem.action_rows.size))
        self.scores = np.full(len(states), -np.inf)

    def attempt(self, which: Array, wanted: Array, cut_back: bool = True) -> Array:
        """Score several actions for each of these states, and keep any that is better.

        A forbidden action is `cut_back` to an allowed one, or else passed over.
        """
        rows = self._problem.action_rows
        count, tries, size = wanted.shape
        unit = 1.0 if rows.integer else np.maximum((rows.high - rows.low) / _LATTICE, 1e-300)
        origin = doing_nothing(rows)
        actions = rows.clip(origin + unit * np.rint((wanted - origin) / unit)).reshape(-1, size)
        states = np.repeat(self._states[which], tries, axis=0)
        if cut_back:
            actions = within_limits(self._problem, states, actions)
            scores = self._score(states, actions)
        else:
            scores = np.full(len(states), -np.inf)
            allowed = self._problem.model.allowed(states, actions)
            if allowed.any():
                scores[allowed] = self._score(states[allowed], actions[allowed])
        scores = scores.reshape(count, tries)
        best = np.arange(count), scores.argmax(axis=1)
        better = scores[best] > self.scores[which] + 1e-12 * np.abs(np.nan_to_num(scores[best]))
        self.actions[which[better]] = actions.reshape(wanted.shape)[best][better]
        self.scores[which[better]] = scores[best][better]
        return scores

    def build_up(self) -> None:
        """From the lowest action, make the best change of one entry for as long as any gains.

        Choices often compete for a limit, and then a move of all entries at once says little.
        """
        rows = self._problem.action_rows
        which = np.arange(len(self._states))
        entries = np.repeat(np.arange(rows.size), (rows.high - rows.low).astype(int))
        values = np.hstack(
            [np.arange(low, high) + 1 for low, high in zip(rows.low, rows.high, strict=True)]
        )
        self.attempt(which, np.tile(rows.low, (len(which), 1, 1)))
        for _ in range(min(rows.size, _MAX_BUILT)):
            before = self.scores[which]
            tried = np.repeat(self.actions[which, None], len(values), 1)
            tried[:, np.arange(len(values)), entries] = values
            self.attempt(which, tried, cut_back=False)
            if not len(which := which[self.scores[which] > before]):
                return

    def improve(self, which: Array, strides: Array, last_moves: Array) -> None:
        rows = self._problem.action_rows
        centre, base = self.actions[which], self.scores[which]
        down, up = rows.clip(centre - strides) - centre, rows.clip(centre + strides) - centre
        # At the edge of the space, the probe that has no room goes further the other way.
        offsets = np.stack([np.where(down == 0, 2 * up, down), np.where(up == 0, 2 * down, up)], 1)
        offsets = rows.clip(centre[:, None] + offsets) - centre[:, None]
        probes = (offsets[..., None] * np.eye(rows.size)).reshape(len(which), -1, rows.size)
        gains = (self.attempt(which, centre[:, None] + probes) - base[:, None]).reshape(
            offsets.shape
        )
        peaks = np.clip(_peaks(offsets, gains), -2 * strides, 2 * strides)
        moves = [peaks, peaks / 2, peaks + last_moves, _exchange(offsets, gains)]
        self.attempt(which, centre[:, None] + np.stack(moves, axis=1))


def _peaks(offsets: Array, gains: Array) -> Array:
    """Each entry's best move: the peak of its parabola or, if there is none, its best probe."""
    first, second = offsets.swapaxes(0, 1)
    slopes = gains / np.where(offsets == 0, 1, offsets)
    curvature = (slopes[:, 1] - slopes[:, 0]) / np.where(first == second, np.inf, second - first)
    peaked = curvature < 0
    vertex = (first - slopes[:, 0] / np.where(peaked, curvature, -1.0)) / 2
    probe = np.where(gains[:, 0] > gains[:, 1], first, second) * (gains.max(axis=1) > 0)
    return np.where(peaked, vertex, probe)


def _exchange(offsets: Array, gains: Array) -> Array:
    """The best rise of one entry with the best fall of another, for entries that substitute."""
    every = np.arange(len(gains))
    move = np.zeros(gains[:, 0].shape)
    rises = np.where(offsets[:, 1] > 0, gains[:, 1], -np.inf)
    falls = np.where(offsets[:, 0] < 0, gains[:, 0], -np.inf)
    risen = rises.argmax(axis=1)
    falls[every, risen] = -np.inf
    fallen = falls.argmax(axis=1)
    move[every, risen] = offsets[every, 1, risen]
    move[every, fallen] += offsets[every, 0, fallen]
    return move


def can_climb(problem: Problem) -> bool:
    """Limits, whole numbers, sorted entries and jumps all break the gradient's promise."""
    broken = problem.constrained or problem.states_repeat or problem.exchangeable
    amounts = searches(problem) and not problem.action_rows.integer
    if broken or not amounts or rewards_jump(problem):
        return False
    return search_expectation(problem).size <= _SUCCESSORS[0]


class Climb:
    """A search among several amounts that follows the value function's gradient.

    `typical` has two rows: the action to start from, and the first strides. Each round moves every
    entry uphill by its own stride, and halves that stride when the way turns (Riedmiller and
    Braun's Rprop). Only the signs of the slopes count, so kinks and units do not matter. The values
    of nearby next states come from the gradient, so a round evaluates the features once, where the
    pattern search does so twice for each entry.
    """

    def __init__(self, value: LinearValue, typical: Array) -> None:
        self._value = value
        self._typical = typical
        self._problem = value.basis.problem
        self._noise, self._chances = self._problem.model.quadrature(_CLIMB_SUCCESSORS)

    def __call__(self, states: Array) -> Array:
        rows = self._problem.action_rows
        count = len(states)
        actions, strides = (np.tile(row, (count, 1)) for row in self._typical)
        best, top = actions.copy(), np.full(count, -np.inf)
        last = np.zeros(actions.shape)
        copies = np.repeat(states, (rows.size + 1) * len(self._chances), axis=0)
        noise = np.tile(self._noise, (count * (rows.size + 1), 1))
        nudges = np.vstack([np.zeros(rows.size), np.eye(rows.size)])
        for growth in _GROWTH[: _QUICK_ROUNDS if defaults.is_long(self._problem) else None]:
            moves = np.where(actions - _PROBE * strides < rows.low, _PROBE, -_PROBE) * strides
            scores = self._scores(
                copies, rows.clip(actions[:, None] + nudges * moves[:, None]), noise
            )
            own, better = scores[:, :1], scores[:, 0] > top
            best[better], top[better] = actions[better], own[better, 0]
            # Where `step` ignores an excess the score is level, and any gain lies lower down.
            ways = np.where((scores[:, 1:] - own) * np.sign(moves) > 1e-12 * np.abs(own), 1.0, -1.0)
            strides = strides * np.where(ways * last < 0, 0.5, growth)
            actions, last = rows.clip(actions + ways * strides), ways
        # Where the last round still gained, the peak lies further on.
        return np.where(better[:, None], (best + actions) / 2, best)

    def _scores(self, copies: Array, actions: Array, noise: Array) -> Array:
        """The scores of several actions at each state, taking V as linear around the first."""
        problem = self._problem
        count, tries, size = actions.shape
        cases = len(self._chances)
        actions = np.repeat(actions.reshape(-1, size), cases, axis=0)
        following, rewards, ended = problem.step(copies, actions, noise)
        if ended.any():  # A last state need not be finite.
            following = np.where(ended[:, None], copies, following)
        following = following.reshape(count, tries, cases, -1)
        values, gradients = self._value.with_gradients(following[:, 0].reshape(count * cases, -1))
        gradients = gradients.reshape(count, cases, -1)
        changes = following - following[:, :1]
        ahead = values.reshape(count, 1, cases) + np.einsum("ijkl,ikl->ijk", changes, gradients)
        scores = rewards + problem.discount * ~ended * ahead.ravel()
        return scores.reshape(count, tries, cases) @ self._chances
